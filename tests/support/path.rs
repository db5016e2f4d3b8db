//! A network path in front of a UDP port, which delays packets, loses some, and drops the large ones in silence.

use std::{
    collections::HashMap,
    net::{SocketAddr, UdpSocket},
    sync::{
        Arc, Mutex, Weak,
        atomic::{AtomicUsize, Ordering::Relaxed},
        mpsc,
    },
    thread,
    time::{Duration, Instant},
};

/// What IPv4 and UDP add to a payload.
const HEADERS: usize = 28;

/// The same in both directions. The paths end when it is dropped.
#[derive(Default)]
pub struct Conditions {
    pub mtu: AtomicUsize,
    pub delay: Duration,
    pub loss: f64,
    /// Bytes, by the address that they went to.
    pub delivered: Mutex<HashMap<SocketAddr, usize>>,
}

type Packet = (Instant, Vec<u8>, Arc<UdpSocket>, SocketAddr);

/// Returns the address at which `port` is reached over the path. Each sender appears there under a port of its own.
pub fn open(port: SocketAddr, conditions: &Arc<Conditions>) -> SocketAddr {
    let (public, conditions, (wire, arrivals)) = (socket(), Arc::downgrade(conditions), mpsc::channel::<Packet>());
    thread::spawn(move || {
        for (due, packet, from, to) in arrivals {
            thread::sleep(due.saturating_duration_since(Instant::now()));
            let _ = from.send_to(&packet, to);
        }
    });
    let (address, mut stand_ins) = (public.local_addr().unwrap(), HashMap::new());
    thread::spawn(move || {
        carry(&public, &conditions, &wire, |sender| {
            let stand_in = stand_ins.entry(sender).or_insert_with(|| {
                let (stand_in, public, conditions, wire) = (socket(), public.clone(), conditions.clone(), wire.clone());
                let replies = stand_in.clone();
                thread::spawn(move || carry(&replies, &conditions, &wire, |_| (public.clone(), sender)));
                stand_in
            });
            (stand_in.clone(), port)
        });
    });
    address
}

fn carry(
    from: &UdpSocket,
    conditions: &Weak<Conditions>,
    wire: &mpsc::Sender<Packet>,
    mut route: impl FnMut(SocketAddr) -> (Arc<UdpSocket>, SocketAddr),
) {
    let (mut packet, mut random) = (vec![0; 1 << 16], fastrand::Rng::with_seed(1));
    while let Some(conditions) = conditions.upgrade() {
        let Ok((len, sender)) = from.recv_from(&mut packet) else { continue };
        if len + HEADERS <= conditions.mtu.load(Relaxed) && random.f64() >= conditions.loss {
            let (from, to) = route(sender);
            *conditions.delivered.lock().unwrap().entry(to).or_default() += len;
            let _ = wire.send((Instant::now() + conditions.delay, packet[..len].to_vec(), from, to));
        }
    }
}

fn socket() -> Arc<UdpSocket> {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.set_read_timeout(Some(Duration::from_millis(200))).unwrap();
    let _ = socket2::SockRef::from(&socket).set_recv_buffer_size(4 << 20);
    Arc::new(socket)
}
