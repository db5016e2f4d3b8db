//! How often packets are acknowledged, and the least congestion window that this needs.
//!
//! An acknowledgement that travels alone costs both ends about as much as a small reply. So a receiver lets several
//! packets pass, and mostly acknowledges them with its next request. A window of fewer packets would then wait for
//! the receiver's timer in every round trip.

use std::{any::Any, sync::Arc, time::Instant};

use quinn_proto::{
    AckFrequencyConfig, RttEstimator, TransportConfig,
    congestion::{Controller, ControllerFactory, CubicConfig},
};

const PACKETS_PER_ACK: u8 = 8;
const LEAST_WINDOW_PACKETS: u64 = 3 * PACKETS_PER_ACK as u64;

pub fn configure(transport: &mut TransportConfig) {
    let mut acks = AckFrequencyConfig::default();
    acks.ack_eliciting_threshold((PACKETS_PER_ACK - 1).into());
    transport.ack_frequency_config(Some(acks)).congestion_controller_factory(Arc::new(Factory));
}

struct Factory;

impl ControllerFactory for Factory {
    fn build(self: Arc<Self>, now: Instant, packet_size: u16) -> Box<dyn Controller> {
        Box::new(FlooredCubic { cubic: Arc::new(CubicConfig::default()).build(now, packet_size), packet_size })
    }
}

struct FlooredCubic {
    cubic: Box<dyn Controller>,
    packet_size: u16,
}

impl Controller for FlooredCubic {
    fn window(&self) -> u64 {
        self.cubic.window().max(LEAST_WINDOW_PACKETS * u64::from(self.packet_size))
    }

    fn on_mtu_update(&mut self, packet_size: u16) {
        self.packet_size = packet_size;
        self.cubic.on_mtu_update(packet_size);
    }

    fn on_ack(&mut self, now: Instant, sent: Instant, bytes: u64, is_app_limited: bool, rtt: &RttEstimator) {
        self.cubic.on_ack(now, sent, bytes, is_app_limited, rtt);
    }

    fn on_congestion_event(&mut self, now: Instant, sent: Instant, is_persistent: bool, lost_bytes: u64) {
        self.cubic.on_congestion_event(now, sent, is_persistent, lost_bytes);
    }

    fn initial_window(&self) -> u64 {
        self.cubic.initial_window()
    }

    fn clone_box(&self) -> Box<dyn Controller> {
        Box::new(Self { cubic: self.cubic.clone_box(), packet_size: self.packet_size })
    }

    fn into_any(self: Box<Self>) -> Box<dyn Any> {
        self
    }
}
