//! Clients behind a network load balancer.

use std::{io::Write, net::SocketAddr};

use crate::support::{certificates::Authority, *};

const SIGNATURE: &[u8] = b"\r\n\r\n\0\r\nQUIT\n";

/// Version 2, with its command, its family, and the addresses and extensions.
fn binary(command: u8, family: u8, rest: &[u8]) -> Vec<u8> {
    [SIGNATURE, &[0x20 | command, family], &(rest.len() as u16).to_be_bytes(), rest].concat()
}

fn start(origin: &Origin, authority: &Authority, trusted: &str) -> (Node, SocketAddr) {
    let (mut node, secure) =
        (Node::new("a", [127, 0, 0, 1].into(), &origin.url()), ([127, 0, 0, 1], free_port()).into());
    authority.issue("localhost").write(&node.path("own"));
    node.configure(&format!(
        "http.proxy_protocol = true
         http.trusted_proxies = ['{trusted}']
         http.tls_listen = ['{secure}']
         http.certificates = [{{ cert_file = 'own.crt', key_file = 'own.key' }}]"
    ));
    node.run();
    (node, secure)
}

fn after(header: &[u8], piece_len: usize, address: SocketAddr) -> std::net::TcpStream {
    let mut socket = connect(address).unwrap();
    header.chunks(piece_len).for_each(|piece| socket.write_all(piece).unwrap());
    socket
}

#[test]
fn both_versions_name_the_client_on_plain_and_tls_listeners() {
    let (origin, authority) = (Origin::start(), Authority::new());
    let (node, secure) = start(&origin, &authority, "127.0.0.1");
    let v4 = [203, 0, 113, 9, 10, 0, 0, 1, 0x30, 0x39, 0, 80];
    let v6 = [&"2001:db8::9".parse::<std::net::Ipv6Addr>().unwrap().octets()[..], &[0; 20]].concat();
    let headers = [
        (b"PROXY TCP4 203.0.113.7 10.0.0.1 12345 80\r\n".to_vec(), "203.0.113.7"),
        (b"PROXY TCP6 2001:db8::7 ::1 12345 80\r\n".to_vec(), "2001:db8::7"),
        (b"PROXY UNKNOWN\r\n".to_vec(), "127.0.0.1"),
        (binary(1, 0x11, &v4), "203.0.113.9"),
        (binary(1, 0x11, &[&v4[..], b"\xea\x00\x04vpce"].concat()), "203.0.113.9"),
        (binary(1, 0x21, &v6), "2001:db8::9"),
        (binary(0, 0x11, &v4), "127.0.0.1"),
        (binary(0, 0, &[]), "127.0.0.1"),
    ];
    let (claim, seen) =
        ([("x-forwarded-for", "198.51.100.1")], || origin.requests().pop().unwrap().header("x-forwarded-for"));
    for ((header, client), piece_len) in headers.iter().flat_map(|row| [(row, 1), (row, 1000)]) {
        assert_eq!(send(after(header, piece_len, node.http), "POST", "/", &claim, b"").unwrap().status, 404);
        assert_eq!(seen(), *client);
        let stream = authority.connect("localhost", after(header, piece_len, secure));
        assert_eq!(send(stream, "POST", "/", &claim, b"").unwrap().status, 404);
        assert_eq!(seen(), *client);
    }
    let in_one_packet = [&headers[0].0[..], b"POST / HTTP/1.1\r\nhost: a\r\n\r\n"].concat();
    assert_eq!(Response::read(after(&in_one_packet, 1000, node.http)).unwrap().status, 404);
    assert_eq!((seen().as_str(), origin.requests().len()), ("203.0.113.7", 4 * headers.len() + 1));
}

#[test]
fn a_trusted_address_must_send_a_good_header() {
    let (origin, authority) = (Origin::start(), Authority::new());
    let (node, _) = start(&origin, &authority, "127.0.0.1");
    let bad = [
        Vec::new(),
        b"PROXY TCP4 nobody 10.0.0.1 1 80\r\n".to_vec(),
        b"PROXY TCP4 10.0.0.2 10.0.0.1 1 80\n".to_vec(),
        "PROXY UNKNOWN\r\u{e9}\r\n".into(),
        [&b"PROXY "[..], &[b'x'; 200]].concat(),
        binary(7, 0x11, &[0; 12]),
        binary(1, 0x11, &[0; 4]),
        binary(1, 0x11, &[0; 5000]),
    ];
    for header in &bad {
        let reply = send(after(header, 10_000, node.http), "GET", "/", &[], b"").unwrap();
        assert_eq!(reply.status, 400);
        assert!(reply.text().starts_with("expected a PROXY protocol header: "));
    }
    assert_eq!((origin.requests().len(), node.metric("refused_connections_total")), (0, bad.len()));
}

#[test]
fn nobody_else_is_believed() {
    let (origin, authority) = (Origin::start(), Authority::new());
    let (node, _) = start(&origin, &authority, "10.0.0.0/8");
    let forged = after(b"PROXY TCP4 203.0.113.7 10.0.0.1 12345 80\r\n", 1000, node.http);
    assert_eq!(send(forged, "GET", "/", &[], b"").unwrap().status, 400);
    assert_eq!(node.get("/").status, 404);
    assert_eq!(origin.requests().iter().map(|seen| seen.header("x-forwarded-for")).collect::<Vec<_>>(), ["127.0.0.1"]);
}
