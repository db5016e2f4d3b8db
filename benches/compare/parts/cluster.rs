//! The CPU of six nodes, beside six nginx that hash to each other.
//!
//! Each object is read through one node, cold, and then through the next. A pass lasts until all six are idle, so
//! Ringside's second copy is paid for.

use std::{net::SocketAddr, thread, time::Duration};

use crate::{
    cluster::Cluster,
    fetch::{self, Fetch},
    machine, network,
    nginx::Nginx,
    report::{self, Figures, Target},
    sized,
    support::{
        Result,
        origin::{self, Origin},
        process::{Process, scratch},
        table,
    },
    tls::Certificate,
};

const NODES: usize = 6;
const REPLICAS: usize = 2;
const CLIENTS: usize = 16;
const CHUNK: usize = 1 << 20;
const IDLE_TIME: Duration = Duration::from_secs(3);

struct Work {
    name: &'static str,
    directory: &'static str,
    objects: usize,
    /// What one CPU second for one object is in the row's unit.
    scale: f64,
    decimals: usize,
    /// Cold, then warm.
    targets: [f64; 2],
}

struct Contender<'a> {
    fronts: Vec<SocketAddr>,
    processes: Vec<&'a Process>,
}

pub fn run() -> Result {
    let (rounds, origin, certificate) = (sized(9, 1), Origin::start()?, Certificate::generate()?);
    let title = format!("`cluster`: CPU of six nodes, {}", network::describe());
    report::begin(&report::title(&title, rounds), &["Ringside", "nginx, TLS", "nginx, plain"]);
    let mut idle = Vec::new();
    for work in [
        Work {
            name: "4 MiB objects, s per GiB",
            directory: "segment",
            objects: sized(64, 48),
            scale: (1 << 30) as f64 / origin::SEGMENT_LENGTH as f64,
            decimals: 2,
            targets: [1.5, 0.7],
        },
        Work {
            name: "16 KiB objects, µs",
            directory: "image",
            objects: sized(6000, 3000),
            scale: 1e6,
            decimals: 0,
            targets: [2.0, 0.8],
        },
    ] {
        let cluster =
            Cluster::start(NODES, origin.address, &format!("node.workers = 1\ncluster.replicas = {REPLICAS}"))?;
        let directories = [scratch()?, scratch()?];
        let secure = Nginx::ring(NODES, directories[0].path(), origin.address, Some(&certificate))?;
        let plain = Nginx::ring(NODES, directories[1].path(), origin.address, None)?;
        let ours =
            Contender { fronts: cluster.nodes.iter().map(|node| node.http).collect(), processes: cluster.processes() };
        let contenders = [ours, Contender::of(&secure), Contender::of(&plain)];

        let mut figures = [(); 2].map(|()| vec![Figures::default(); contenders.len()]);
        // The first round opens the connections, and is not counted.
        for round in 0..=rounds {
            let fetches = work.fetches(round);
            for (pass, figures) in figures.iter_mut().enumerate() {
                for (at, contender) in contenders.iter().enumerate() {
                    machine::flush(directories[0].path())?;
                    let written = if pass == 0 { fetches.len() * fetches[0].expected().len() * REPLICAS } else { 0 };
                    machine::touch_free_memory(directories[0].path(), written * 5 / 2)?;
                    let (asked, seconds) = (origin.requests(), contender.read(&fetches, pass)?);
                    if pass > 0 && origin.requests() > asked {
                        return Err("a warm pass went to the origin".into());
                    }
                    figures[at].extend((round > 0).then_some(seconds / fetches.len() as f64 * work.scale));
                }
            }
            let chunks = (round + 1) * fetches.len() * fetches[0].expected().len().div_ceil(CHUNK);
            if cluster.total("ringside_zone_chunks")? < (chunks * REPLICAS) as f64 {
                return Err("some copies were not made".into());
            }
        }
        for ((pass, figures), target) in ["Cold", "Warm"].iter().zip(figures).zip(work.targets) {
            let cells = figures.iter().map(|figures| figures.cell(work.decimals));
            let ratio = figures[0].against(&figures[1]);
            report::row(&format!("{pass} {}", work.name), cells, ratio, Target::AtMost(target));
        }
        if idle.is_empty() {
            idle = contenders.iter().map(|contender| Ok(format!("{:.1}", contender.idle()?))).collect::<Result<_>>()?;
        }
    }
    table::row(["Idle, ms a second".into()].into_iter().chain(idle).chain([const { String::new() }; 3]));
    Ok(())
}

impl Work {
    fn fetches(&self, round: usize) -> Vec<Fetch> {
        (0..self.objects).map(|number| Fetch::whole(format!("/{}/{round}-{number}", self.directory))).collect()
    }
}

impl<'a> Contender<'a> {
    fn of(ring: &'a [Nginx]) -> Self {
        let (fronts, processes) = ring.iter().map(|nginx| (nginx.address, &nginx.process)).unzip();
        Self { fronts, processes }
    }

    /// Returns CPU seconds. Each pass asks for an object one node further on.
    fn read(&self, fetches: &[Fetch], pass: usize) -> Result<f64> {
        let (mut fronts, before) = (self.fronts.clone(), machine::cpu_of(&self.processes)?);
        fronts.rotate_left(pass);
        fetch::check_in_rotation(&fronts, fetches, CLIENTS)?;
        Ok(machine::cpu_once_idle(&self.processes)?.saturating_sub(before).as_secs_f64())
    }

    /// CPU milliseconds in each second without a request.
    fn idle(&self) -> Result<f64> {
        let before = machine::cpu_of(&self.processes)?;
        thread::sleep(IDLE_TIME);
        Ok(machine::cpu_of(&self.processes)?.saturating_sub(before).div_duration_f64(IDLE_TIME) * 1e3)
    }
}
