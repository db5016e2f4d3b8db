//! The real binary's anonymous memory while thousands of requests cannot finish.

use std::{
    io::Write,
    net::{SocketAddr, TcpStream},
    process::Command,
    thread,
    time::Duration,
};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use socket2::{Domain, Socket, Type};

use crate::support::{
    Result,
    http::{Connection, get_request},
    measure::{MIB, anonymous_memory},
    node::{self, Node},
    origin::Origin,
    process::scratch,
    table,
};

const BUDGETS_MIB: [u32; 2] = [64, 256];
const ALLOWANCE_MIB: u32 = 48;

/// Memory is watched while the clients arrive, and then for this many samples.
const SAMPLES: u32 = 250;
const SAMPLE_EVERY: Duration = Duration::from_millis(20);

const STORED_VIDEO: &str = "/video/stored";

/// Clients that each send one request and never read.
struct Crowd {
    name: &'static str,
    clients: usize,
    path: fn(usize) -> String,
}

const CROWDS: [Crowd; 3] = [
    Crowd { name: "5,000 misses on a hanging origin", clients: 5000, path: |client| format!("/hang/{client}") },
    Crowd { name: "1,000 stalled readers of a stored video", clients: 1000, path: |_| STORED_VIDEO.into() },
    Crowd {
        name: "1,000 stalled readers of 1,000 cold videos",
        clients: 1000,
        path: |client| format!("/video/{client}"),
    },
];

pub fn report() -> Result {
    let limit = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit })?;
    let origin = Origin::start()?;
    let columns = ["Load", "Budget, MiB", "Peak, MiB", "Refused with 503", "Within budget + 48 MiB"];
    table::begin("Anonymous memory of a node", &columns);
    for crowd in &CROWDS {
        for budget in BUDGETS_MIB {
            let (peak, refused) = endure(crowd, budget, &origin)?;
            let verdict = table::verdict(peak <= f64::from(budget + ALLOWANCE_MIB));
            table::row([crowd.name.into(), budget.to_string(), format!("{peak:.0}"), refused.to_string(), verdict]);
        }
    }
    Ok(())
}

/// The peak in MiB, and how many clients were refused.
fn endure(crowd: &Crowd, budget_mib: u32, origin: &Origin) -> Result<(f64, usize)> {
    let directory = scratch()?;
    let settings = format!("node.memory = \"{budget_mib}MiB\"\nzones.default.size = \"2GiB\"");
    let node = Node::start(Command::new(node::PROGRAM), directory.path(), origin.address, &settings)?;
    Connection::open(node.http)?.get(STORED_VIDEO)?;

    let (mut clients, mut peak) = (Vec::new(), 0f64);
    for client in 0..crowd.clients {
        clients.push(stall(node.http, &(crowd.path)(client))?);
        peak = peak.max(anonymous_memory(node.process.id())?);
    }
    for _ in 0..SAMPLES {
        thread::sleep(SAMPLE_EVERY);
        peak = peak.max(anonymous_memory(node.process.id())?);
    }
    Ok((peak / MIB, clients.iter().filter(|client| was_refused(client)).count()))
}

fn stall(address: SocketAddr, path: &str) -> Result<TcpStream> {
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None)?;
    // Otherwise the client's kernel would read megabytes on its behalf.
    socket.set_recv_buffer_size(16 << 10)?;
    socket.connect(&address.into())?;
    let mut stream = TcpStream::from(socket);
    stream.write_all(get_request(path, "").as_bytes())?;
    stream.set_nonblocking(true)?;
    Ok(stream)
}

fn was_refused(client: &TcpStream) -> bool {
    let mut status_line = [0; 12];
    client.peek(&mut status_line).is_ok() && status_line.ends_with(b"503")
}
