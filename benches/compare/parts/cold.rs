//! One reader of a video that no cache has, far from the origin.

use std::{
    process::Command,
    time::{Duration, Instant},
};

use crate::{
    cluster::Cluster,
    fetch::Fetch,
    nginx::{self, Nginx},
    report::{self, Target},
    sized,
    support::{Result, http::Connection, link::Link, origin::Origin, process::scratch},
};

const ROLES: [&str; 3] = ["the primary", "the other owner", "a non-owner"];

enum Route {
    Direct,
    Nginx,
    /// An index of [`ROLES`].
    Node(usize),
}

pub fn run() -> Result {
    let (link, rounds) = (Link::new(Duration::from_millis(50), 250), sized(3, 1));
    let title = format!("`cold`: MB/s for one reader of 64 MiB, with the origin {link}");
    let (directory, origin) = (scratch()?, Origin::behind(link)?);
    let cluster = Cluster::start(3, origin.address, "")?;
    let nginx = Nginx::cache(Command::new(nginx::program()?), directory.path(), origin.address, "")?;

    let mut videos = 0;
    let routes = [Route::Direct, Route::Nginx, Route::Node(0), Route::Node(1), Route::Node(2)];
    let speeds = report::rounds(rounds, &routes, |route, _| {
        videos += 1;
        let video = Fetch { path: format!("/video/{videos}"), range: sized(None, Some(0..8 << 20)) };
        let mut connection = Connection::open(match route {
            Route::Direct => origin.address,
            Route::Nginx => nginx.address,
            Route::Node(role) => cluster.by_role(&video.path)?[*role].http,
        })?;
        cluster.settle()?;
        // By now the connection is established, so the direct download pays for one round trip only.
        let began = Instant::now();
        video.check(&mut connection)?;
        Ok(video.expected().len() as f64 / 1e6 / began.elapsed().as_secs_f64())
    })?;

    let (direct, sliced) = (&speeds[0], &speeds[1]);
    report::begin(&report::title(&title, rounds), &["Ringside", "Direct", "nginx `slice`", "nginx's ratio"]);
    for (role, speed) in ROLES.iter().zip(&speeds[2..]) {
        let cells =
            [speed.cell(1), direct.cell(1), sliced.cell(1), format!("{:.3}", sliced.median() / direct.median())];
        report::row(&format!("through {role}"), cells, speed.median() / direct.median(), Target::AtLeast(0.9));
    }
    Ok(())
}
