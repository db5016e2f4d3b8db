//! What the servers are asked for, and the check of what they answer.

use std::{collections::BTreeSet, net::SocketAddr, ops::Range, thread};

use crate::{
    sized,
    support::{
        Result,
        http::{self, Connection, MessageHead},
        origin,
    },
};

#[derive(Debug)]
pub struct Fetch {
    pub path: String,
    pub range: Option<Range<usize>>,
}

impl Fetch {
    pub fn whole(path: String) -> Self {
        Self { path, range: None }
    }

    pub fn range_field(&self) -> Option<String> {
        self.range.as_ref().map(|range| format!("Range: bytes={}-{}", range.start, range.end - 1))
    }

    pub fn request(&self) -> String {
        http::get_request(&self.path, &self.range_field().map(|field| field + "\r\n").unwrap_or_default())
    }

    pub fn expected(&self) -> &'static [u8] {
        let object = origin::content(&self.path).expect("only the origin's objects are asked for");
        &object[self.range.clone().unwrap_or(0..object.len())]
    }

    pub fn check(&self, connection: &mut Connection) -> Result<MessageHead> {
        let mut exchange = || -> Result<_> {
            connection.write(&self.request())?;
            let head = connection.head()?;
            connection.expect_body(&head, self.expected())?;
            Ok(head)
        };
        exchange().map_err(|error| format!("{error} for {self:?}").into())
    }
}

/// Checks each of `fetches` once, over several connections at a time.
pub fn check_all(server: SocketAddr, fetches: &[Fetch], connections: usize) -> Result {
    check_in_rotation(&[server], fetches, connections)
}

/// The same, where each client sends one request to each of `servers` in turn.
pub fn check_in_rotation(servers: &[SocketAddr], fetches: &[Fetch], clients: usize) -> Result {
    let check = |share: &[Fetch]| -> Result {
        let mut open = servers.iter().map(|&server| Connection::open(server)).collect::<Result<Vec<_>>>()?;
        share.iter().enumerate().try_for_each(|(turn, fetch)| fetch.check(&mut open[turn % servers.len()]).map(drop))
    };
    thread::scope(|scope| {
        let shares = fetches.chunks(fetches.len().div_ceil(clients));
        let clients: Vec<_> =
            shares.map(|share| scope.spawn(move || check(share).map_err(|error| error.to_string()))).collect();
        clients.into_iter().try_for_each(|client| Ok(client.join().map_err(|_| "a client panicked")??))
    })
}

/// Each object that `fetches` touch, whole.
pub fn objects(fetches: &[Fetch]) -> Vec<Fetch> {
    let paths: BTreeSet<_> = fetches.iter().map(|fetch| &fetch.path).collect();
    paths.into_iter().cloned().map(Fetch::whole).collect()
}

pub const VIDEO_RANGES: &str = "ranges of 0.1 to 10 MB from eight 64 MiB files";

pub fn video_ranges() -> Vec<Fetch> {
    let mut random = fastrand::Rng::with_seed(1);
    let fetch = |_| {
        let length = random.usize(100_000..=10_000_000);
        let start = random.usize(..=origin::VIDEO_LENGTH - length);
        Fetch { path: format!("/video/{}", random.u8(..sized(8, 1))), range: Some(start..start + length) }
    };
    (0..4096).map(fetch).collect()
}

pub fn images(numbers: Range<usize>) -> Vec<Fetch> {
    let mut fetches: Vec<_> = numbers.map(|number| Fetch::whole(format!("/image/{number}"))).collect();
    fastrand::Rng::with_seed(1).shuffle(&mut fetches);
    fetches
}

pub fn many_images() -> Vec<Fetch> {
    images(0..sized(100_000, 1000))
}
