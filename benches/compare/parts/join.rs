//! Viewers who ask for a video while its first megabyte is on the way for another.

use std::{
    net::SocketAddr,
    process::Command,
    thread,
    time::{Duration, Instant},
};

use parking_lot::RwLock;

use crate::{
    cluster::Cluster,
    fetch::Fetch,
    machine,
    nginx::{self, Nginx},
    report::{self, Target},
    sized,
    support::{Result, http::Connection, link::Link, origin::Origin, process::scratch, table},
};

const VIEWERS: usize = 30;

#[derive(Clone, Copy, PartialEq)]
enum Moment {
    OriginAsked,
    BytesFlow,
}

pub fn run() -> Result {
    let (link, rounds) = (Link::new(Duration::from_millis(50), 32), sized(5, 1));
    let title =
        format!("`join`: ms by which the last of {VIEWERS} first bytes follows the first viewer's, origin {link}");
    let (directory, origin) = (scratch()?, Origin::behind(link)?);
    let cluster = Cluster::start(3, origin.address, "")?;
    let nginx = Nginx::cache(Command::new(nginx::program()?), directory.path(), origin.address, "")?;
    let contenders = [cluster.nodes.iter().map(|node| node.http).collect(), vec![nginx.address]];

    let columns = ["They join", "Ringside, three nodes", "nginx, `proxy_cache_lock`", "Ratio", "Target, ms", "Result"];
    table::begin(&report::title(&title, rounds), &columns);
    let mut videos = 0;
    for (moment, when) in [(Moment::OriginAsked, "once the origin is asked"), (Moment::BytesFlow, "once bytes flow")] {
        let lags = report::rounds(rounds, &contenders, |servers, round| {
            videos += 1;
            let video = Fetch { path: format!("/video/{videos}"), range: Some(0..1 << 20) };
            cluster.settle()?;
            Ok(lag(&video, &origin, servers, round, moment)?.as_secs_f64() * 1e3)
        })?;
        let cells =
            [when.into(), lags[0].cell(1), lags[1].cell(1), format!("{:.3}", lags[0].median() / lags[1].median())];
        table::row(cells.into_iter().chain(Target::AtMost(20.0).cells(lags[0].median())));
    }
    Ok(())
}

/// The viewers are spread evenly over `servers`, and each round's first viewer asks another.
fn lag(video: &Fetch, origin: &Origin, servers: &[SocketAddr], round: usize, moment: Moment) -> Result<Duration> {
    let connect = |viewer: usize| Connection::open(servers[(round + viewer) % servers.len()]);
    let (mut first, others) = (connect(0)?, (1..=VIEWERS).map(connect).collect::<Result<Vec<_>>>()?);
    // The second gate holds the bodies back, so that checking one viewer's does not delay another's first byte.
    let (start, finish) = (RwLock::new(()), RwLock::new(()));
    let join = |mut connection: Connection| -> Result<Instant> {
        drop(start.read());
        connection.write(&video.request())?;
        let (head, first_byte) = (connection.head()?, Instant::now());
        drop(finish.read());
        connection.expect_body(&head, video.expected())?;
        Ok(first_byte)
    };
    thread::scope(|scope| {
        let (mut start, finish) = (Some(start.write()), finish.write());
        let spawn = |connection| scope.spawn(move || join(connection).map_err(|error| error.to_string()));
        let viewers: Vec<_> = others.into_iter().map(spawn).collect();

        let before = origin.requests();
        first.write(&video.request())?;
        if moment == Moment::OriginAsked {
            machine::wait_until("the origin is asked", || Ok(origin.requests() > before))?;
            start.take();
        }
        let (head, first_byte) = (first.head()?, Instant::now());
        drop(start);
        first.expect_body(&head, video.expected())?;
        drop(finish);

        let mut last = first_byte;
        for viewer in viewers {
            last = last.max(viewer.join().map_err(|_| "a viewer panicked")??);
        }
        Ok(last - first_byte)
    })
}
