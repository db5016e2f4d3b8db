//! Server CPU of Ringside, nginx and Varnish on the same warm requests.
//!
//! `cargo bench --bench compare [-- WORKLOAD...]`

mod servers;
#[path = "../support/mod.rs"]
mod support;
mod workloads;
mod wrk;

use std::{collections::BTreeSet, process::ExitCode};

use servers::Server;
use support::{
    Result,
    http::Connection,
    measure::{family_cpu, median},
    origin::Origin,
    process::scratch,
    table,
};
use workloads::{Fetch, WORKLOADS, Workload};
use wrk::Wrk;

const ROUNDS: usize = 5;

/// How many of a workload's requests are checked, once every object has been checked whole.
const CHECKED: usize = 100;

fn main() -> ExitCode {
    support::run(|wanted| {
        let workloads = support::select(WORKLOADS, |workload| workload.name, wanted)?;
        let (server_core, client_core) = two_cores()?;
        let (directory, origin) = (scratch()?, Origin::start()?);
        let wrk = Wrk::new(directory.path(), client_core)?;
        let servers = servers::start_all(directory.path(), origin.address, server_core)?;

        let names = servers.iter().map(|server| server.name);
        let columns: Vec<_> = ["Workload", "Server CPU"].into_iter().chain(names).collect();
        table::begin(&format!("Median of {ROUNDS} rounds (lowest to highest)"), &columns);
        workloads.into_iter().try_for_each(|workload| compare(workload, &servers, &wrk, &origin))
    })
}

fn compare(workload: &Workload, servers: &[Server], wrk: &Wrk, origin: &Origin) -> Result {
    let fetches = (workload.fetches)();
    wrk.prepare(&fetches)?;
    for server in servers {
        warm_and_check(server, &fetches).map_err(|error| format!("{}: {error}", server.name))?;
    }

    let mut costs = vec![Vec::new(); servers.len()];
    // Interleaved, so that a slow spell of the machine falls on all alike.
    for _ in 0..ROUNDS {
        for (server, costs) in servers.iter().zip(&mut costs) {
            let (cpu_before, misses_before) = (family_cpu(server.process.id())?, origin.requests());
            let served = wrk.run(server.address).map_err(|error| format!("{}: {error}", server.name))?;
            costs.push(workload.unit.cost(family_cpu(server.process.id())? - cpu_before, &served));
            if origin.requests() != misses_before {
                return Err(format!("{} went to the origin during a warm round", server.name).into());
            }
        }
    }
    let labels = [format!("`{}`: {}", workload.name, workload.description), workload.unit.name().to_owned()];
    table::row(labels.into_iter().chain(costs.into_iter().map(|costs| summary(costs, workload.unit.decimals()))));
    Ok(())
}

fn warm_and_check(server: &Server, fetches: &[Fetch]) -> Result {
    let paths: BTreeSet<_> = fetches.iter().map(|fetch| &fetch.path).collect();
    let whole: Vec<_> = paths.into_iter().cloned().map(Fetch::whole).collect();
    let mut connection = Connection::open(server.address)?;
    // Twice, since a hit takes another path than a miss, and a first hit may open or verify a file.
    for fetch in whole.iter().chain(&whole).chain(fetches.iter().take(CHECKED)) {
        if Some(&connection.send(&fetch.request())?.1[..]) != fetch.expected() {
            return Err(format!("wrong bytes for {fetch:?}").into());
        }
    }
    Ok(())
}

fn summary(mut costs: Vec<f64>, decimals: usize) -> String {
    costs.sort_by(f64::total_cmp);
    let (lowest, highest) = (costs[0], costs[costs.len() - 1]);
    format!("{:.decimals$} ({lowest:.decimals$} to {highest:.decimals$})", median(costs))
}

/// The first and the last core that this process may use.
fn two_cores() -> Result<(usize, usize)> {
    let list = support::measure::status_field(std::process::id(), "Cpus_allowed_list")?;
    match list.split([',', '-']).collect::<Vec<_>>()[..] {
        [first, .., last] => Ok((first.parse()?, last.parse()?)),
        _ => Err("two cores are needed: one for the server and one for wrk".into()),
    }
}
