//! Server CPU for small objects that are fetched, sent and stored.
//!
//! A round lasts until the server is idle, so writes that it had queued are paid for. Only objects that are in files
//! count. The kernel's later writeback is charged to neither server.

use crate::{
    fetch, machine,
    report::{self, Target},
    servers::Rig,
    sized,
    support::{Result, origin::IMAGE_LENGTH},
};

const CONNECTIONS: usize = 32;

pub fn run() -> Result {
    let (rounds, objects) = (sized(5, 1), sized(10_000, 500));
    let rig = Rig::start(0, None)?;
    rig.warm(&fetch::images(rounds * objects..rounds * objects + 100))?;
    let rates = report::rounds(rounds, &rig.servers, |server, round| {
        let fetches = fetch::images(round * objects..(round + 1) * objects);
        machine::flush(rig.directory())?;
        let before = machine::stored_objects(&server.store, IMAGE_LENGTH)?;
        let ((), cpu) = server.cpu_during(|| {
            fetch::check_all(server.address, &fetches, CONNECTIONS)?;
            machine::await_idle(&[&server.process])
        })?;
        let stored = (machine::stored_objects(&server.store, IMAGE_LENGTH)? - before).min(objects);
        if stored != objects {
            eprintln!("{} stored {stored} of {objects} objects", server.name);
        }
        Ok(stored as f64 / cpu.as_secs_f64())
    })?;
    report::begin(&report::title("`fills`: fills per CPU second", rounds), &rig.names());
    report::first_against_rest(&format!("{objects} cold objects of 16 KiB"), &rates, 0, Target::AtLeast(1.0));
    Ok(())
}
