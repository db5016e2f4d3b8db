//! What the servers are asked for. To add a workload, add an entry to [`WORKLOADS`].

use std::{ops::Range, time::Duration};

use crate::{
    support::{http, origin},
    wrk::Served,
};

pub struct Workload {
    pub name: &'static str,
    pub description: &'static str,
    pub unit: Unit,
    /// The requests, which are sent in this order again and again.
    pub fetches: fn() -> Vec<Fetch>,
}

pub const WORKLOADS: &[Workload] = &[
    Workload {
        name: "ranges",
        description: "0.1 to 10 MB from eight 64 MiB files",
        unit: Unit::PerGib,
        fetches: video_ranges,
    },
    Workload { name: "hot", description: "one 16 KiB object", unit: Unit::PerRequest, fetches: || images(1) },
    Workload { name: "many", description: "5,000 objects of 16 KiB", unit: Unit::PerRequest, fetches: || images(5000) },
];

fn video_ranges() -> Vec<Fetch> {
    let mut random = fastrand::Rng::with_seed(1);
    let fetch = |_| {
        let length = random.usize(100_000..=10_000_000);
        let start = random.usize(..=origin::VIDEO_LENGTH - length);
        Fetch { path: format!("/video/{}", random.u8(..8)), range: Some(start..start + length) }
    };
    (0..4096).map(fetch).collect()
}

fn images(count: usize) -> Vec<Fetch> {
    let mut fetches: Vec<_> = (0..count).map(|number| Fetch::whole(format!("/image/{number}"))).collect();
    fastrand::Rng::with_seed(1).shuffle(&mut fetches);
    fetches
}

#[derive(Debug)]
pub struct Fetch {
    pub path: String,
    range: Option<Range<usize>>,
}

impl Fetch {
    pub fn whole(path: String) -> Self {
        Self { path, range: None }
    }

    pub fn request(&self) -> String {
        let range = self.range.as_ref().map(|range| format!("Range: bytes={}-{}\r\n", range.start, range.end - 1));
        http::get_request(&self.path, &range.unwrap_or_default())
    }

    pub fn expected(&self) -> Option<&'static [u8]> {
        let object = origin::content(&self.path)?;
        object.get(self.range.clone().unwrap_or(0..object.len()))
    }
}

#[derive(Clone, Copy)]
pub enum Unit {
    PerGib,
    PerRequest,
}

impl Unit {
    pub fn name(self) -> &'static str {
        match self {
            Self::PerGib => "s per GiB",
            Self::PerRequest => "µs per request",
        }
    }

    pub fn decimals(self) -> usize {
        match self {
            Self::PerGib => 3,
            Self::PerRequest => 1,
        }
    }

    pub fn cost(self, cpu: Duration, served: &Served) -> f64 {
        match self {
            Self::PerGib => cpu.as_secs_f64() / (served.bytes as f64 / f64::from(1 << 30)),
            Self::PerRequest => cpu.as_secs_f64() * 1e6 / served.requests as f64,
        }
    }
}
