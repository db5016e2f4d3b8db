//! Changes the members of a quiet cluster as an operator would, and checks that nothing stored is lost.

use std::time::Duration;

use tokio::time::sleep;

use super::Cluster;
use crate::{
    peer::{PeerKey, Protocol},
    sim::{
        checks,
        machine::PurgeFile,
        scenario::{self, Finale},
    },
    store::simulated::Disk,
};

/// Requests after the change. Without faults, none of them may bring a byte from the origin a second time.
const REQUESTS: usize = 8;

impl Cluster {
    pub(super) async fn end_with(&mut self, finale: Finale) {
        if self.machines.len() < 2 {
            return;
        }
        self.trace.note(format_args!("finale: {finale:?}"));
        let before = checks::lasting_chunks(&self.scenario, &self.origin, &self.machines);
        // A fetch that has found its first chunk on no holder does not turn back to them for the next.
        let with_gaps = checks::with_gaps(&self.origin);
        self.rng.shuffle(&mut self.machines);
        match finale {
            Finale::ScaleDown => self.scale_down().await,
            Finale::LoseDomain => self.lose_domain().await,
            Finale::Regroup => self.regroup().await,
            Finale::ReplaceVolume => self.replace_volume().await,
        }
        for _ in 0..REQUESTS {
            self.request();
        }
        self.settle().await;
        checks::owners_are_spread(&self.scenario, &self.machines, &self.trace);
        checks::each_byte_left_once(&self.scenario, &self.origin, &with_gaps, &self.trace);
        let after = checks::lasting_chunks(&self.scenario, &self.origin, &self.machines);
        let lost: Vec<_> = before.difference(&after).map(|&(object, _, index)| (object, index)).collect();
        self.trace.require(lost.is_empty(), format_args!("{finale:?} lost these objects' chunks: {lost:?}"));
    }

    async fn scale_down(&mut self) {
        let (staying, mut drains) = (self.rng.usize(1..self.machines.len()), Vec::new());
        for at in staying..self.machines.len() {
            self.trace.note(format_args!("{} leaves", self.machines[at].settings.node.name));
            drains.extend(self.machines[at].node.iter().map(|node| (at, node.drain())));
            let longest_pause = [0, 5, 200][self.rng.usize(..3)];
            sleep(Duration::from_millis(self.rng.u64(..=longest_pause))).await;
        }
        for (at, drain) in drains {
            let _ = drain.await;
            self.crash(at);
        }
        self.machines.truncate(staying);
    }

    /// Does nothing unless every object has an owner elsewhere.
    async fn lose_domain(&mut self) {
        let Some(domain) = self.machines[0].failure_domain() else { return };
        self.machines.sort_by_key(|machine| machine.failure_domain().as_ref() == Some(&domain));
        let staying = self.machines.partition_point(|machine| machine.failure_domain().as_ref() != Some(&domain));
        if staying == 0
            || self.scenario.replicas < 2
            || self.machines.iter().any(|machine| machine.protocol == Protocol::V1)
        {
            return;
        }
        self.trace.note(format_args!("domain {domain} is lost"));
        (staying..self.machines.len()).for_each(|at| self.crash(at));
        let lost = self.machines.split_off(staying);
        (0..REQUESTS).for_each(|_| self.request());

        sleep(Duration::from_secs(self.rng.u64(3..10))).await;
        let Some(node) = self.machines[0].node.clone() else { return };
        for name in lost.into_iter().map(|machine| machine.settings.node.name) {
            let (membership, trace) = (node.core.membership.clone(), self.trace.clone());
            let forgetting = node.spawn(async move {
                let outcome = membership.forget_everywhere(&name).await.map(|report| report.applied);
                trace.note(format_args!("{name} is forgotten by {outcome:?}"));
            });
            self.work.push((node.clone(), forgetting));
        }
    }

    async fn regroup(&mut self) {
        for at in 0..self.machines.len() {
            self.stop(at).await;
            self.machines[at].settings.cluster.get_or_insert_default().failure_domain =
                scenario::domain(3, &mut self.rng);
            self.start(at).await;
        }
    }

    async fn replace_volume(&mut self) {
        self.stop(0).await;
        let machine = &mut self.machines[0];
        (machine.key, machine.disk) = (PeerKey(std::array::from_fn(|_| self.rng.u8(..))), Disk::default());
        machine.purges = PurgeFile::on(&machine.disk);
        self.start(0).await;
    }

    async fn stop(&mut self, at: usize) {
        self.trace.note(format_args!("{} leaves", self.machines[at].settings.node.name));
        if let Some(node) = self.machines[at].node.clone() {
            let _ = node.drain().await;
        }
        self.crash(at);
    }

    /// Returns once the node is ready.
    async fn start(&mut self, at: usize) {
        self.machines[at].start(&self.network, &self.origin);
        if let Some(node) = self.machines[at].node.clone() {
            node.core.membership.catch_up().started().await;
        }
    }
}
