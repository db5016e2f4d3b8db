//! Requests that arrive just as the fill that they would have joined ends.

use std::{io::Write, net::TcpStream};

use rustix::process::Signal;

use crate::support::*;

#[test]
fn no_request_of_a_burst_is_lost_as_its_fill_ends() {
    let origin = Origin::start();
    let files = origin.files(40, 100);
    let node = Node::start(&origin, "node.workers = 4");
    let clients: Vec<_> = (0..200).map(|_| connect(node.http).unwrap()).collect();
    let mut refusals = Vec::new();
    for (path, bytes) in &files {
        let request = format!("GET {path} HTTP/1.1\r\nhost: localhost\r\n\r\n");
        let ask = |mut client: &TcpStream| client.write_all(request.as_bytes()).unwrap();
        let (gate, sent) = (origin.pause_at(0), origin.bytes_sent());
        ask(&clients[0]);
        gate.await_arrivals(1);

        // The node wakes to find the end of the fill and the whole burst in its sockets.
        node.freeze();
        gate.open();
        clients[1..].iter().for_each(ask);
        eventually("the origin has answered", || origin.bytes_sent() > sent);
        node.signal(Signal::CONT);

        for client in &clients {
            match Response::read(client).unwrap() {
                response if response.status == 200 => drop(response.has_body(bytes)),
                response => refusals.push((response.status, response.text())),
            }
        }
    }
    assert!(refusals.is_empty(), "{} requests failed, first {:?}", refusals.len(), refusals[0]);
    assert_eq!(origin.requests().len(), files.len());
}
