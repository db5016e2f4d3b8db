//! HTTP/2 clients, which share the handler of HTTP/1 but not its ways of ending a request.

use std::sync::Arc;

use bytes::Bytes;
use h2::client::{ResponseFuture, SendRequest};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio_rustls::{TlsConnector, client::TlsStream};

use crate::support::{certificates::Authority, *};

struct Secure {
    node: Node,
    port: u16,
    authority: Authority,
}

impl Secure {
    fn start(origin: &Server, settings: &str) -> Self {
        let (authority, port) = (Authority::new(), free_port());
        let mut node = Node::new("a", [127, 0, 0, 1].into(), &origin.url());
        authority.issue("localhost").write(&node.path("own"));
        let certificates = "[{ cert_file = 'own.crt', key_file = 'own.key' }]";
        node.configure(&format!("http = {{ tls_listen = ['127.0.0.1:{port}'], certificates = {certificates} }}"));
        node.configure(settings).run();
        Self { node, port, authority }
    }

    async fn handshake(&self) -> TlsStream<tokio::net::TcpStream> {
        let mut config = self.authority.client_config(None);
        config.alpn_protocols = vec![b"h2".to_vec()];
        let socket = tokio::net::TcpStream::connect(("127.0.0.1", self.port)).await.unwrap();
        TlsConnector::from(Arc::new(config)).connect("localhost".try_into().unwrap(), socket).await.unwrap()
    }

    async fn connect(&self) -> SendRequest<Bytes> {
        let (client, connection) = h2::client::handshake(self.handshake().await).await.unwrap();
        tokio::spawn(connection);
        client.ready().await.unwrap()
    }
}

fn request(method: &str, path: &str) -> http::request::Builder {
    http::Request::builder().method(method).uri(format!("https://localhost{path}"))
}

fn ask(client: &mut SendRequest<Bytes>, request: http::request::Builder) -> ResponseFuture {
    client.send_request(request.body(()).unwrap(), true).unwrap().0
}

async fn read(reply: ResponseFuture) -> Result<(u16, Vec<u8>), h2::Error> {
    let ((head, mut stream), mut body) = (reply.await?.into_parts(), Vec::new());
    while let Some(piece) = stream.data().await.transpose()? {
        stream.flow_control().release_capacity(piece.len())?;
        body.extend(piece);
    }
    Ok((head.status.as_u16(), body))
}

#[tokio::test(flavor = "multi_thread")]
async fn a_request_has_a_body_at_the_origin_only_if_it_had_one() {
    let origin = Origin::start();
    let secure = Secure::start(&origin, "");
    let mut client = secure.connect().await;
    for method in ["DELETE", "OPTIONS", "POST"] {
        read(ask(&mut client, request(method, "/a"))).await.unwrap();
        for body in [Vec::new(), pattern(1, 3 * MIB)] {
            let (reply, mut upload) = client.send_request(request(method, "/a").body(()).unwrap(), false).unwrap();
            upload.send_data(body.into(), true).unwrap();
            read(reply).await.unwrap();
        }
    }
    let framing = |seen: &Request| (seen.header("transfer-encoding"), seen.body.len());
    let expected = [(String::new(), 0), (String::new(), 0), ("chunked".into(), 3 * MIB)];
    assert!(origin.requests().iter().map(framing).eq(expected.into_iter().cycle().take(9)));
}

#[tokio::test(flavor = "multi_thread")]
async fn the_limits_on_a_head_are_announced_and_kept() {
    let origin = Origin::start();
    let (clip, secure) = (origin.file("/clip", 100), Secure::start(&origin, ""));
    let mut client = secure.connect().await;
    let with = |count, name: fn(usize) -> String| {
        (0..count).fold(request("GET", "/clip"), |request, n| request.header(name(n), "a=b"))
    };
    assert_eq!(read(ask(&mut client, with(200, |n| format!("x-{n}")))).await.unwrap().0, 431);
    assert_eq!(read(ask(&mut client, with(200, |_| "cookie".into()))).await.unwrap(), (200, clip));

    let (mut raw, mut header) = (secure.handshake().await, [0; 9]);
    raw.write_all(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n").await.unwrap();
    raw.read_exact(&mut header).await.unwrap();
    let mut settings = vec![0; header[2].into()];
    raw.read_exact(&mut settings).await.unwrap();
    let limit = settings.chunks(6).find(|setting| setting[..2] == [0, 6]).expect("SETTINGS_MAX_HEADER_LIST_SIZE");
    assert!((32 << 10..40 << 10).contains(&u32::from_be_bytes(limit[2..].try_into().unwrap())));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_stream_that_is_reset_frees_what_it_waited_for() {
    let origin = Origin::start();
    let (clip, hanging) = (origin.file("/clip", 100), Gate::default());
    let gate = hanging.clone();
    origin.script(move |request, _| {
        if request.target == "/hangs" {
            gate.pass()
        }
    });
    let secure = Secure::start(&origin, "sites.media.origin_connections = 1\nlog.access = 'access.log'");
    let mut client = secure.connect().await;
    let reply = ask(&mut client, request("DELETE", "/hangs"));
    hanging.await_arrivals(1);
    drop(reply);
    assert_eq!(read(ask(&mut client, request("GET", "/clip"))).await.unwrap(), (200, clip));
    eventually("it is logged", || std::fs::read_to_string(secure.node.path("access.log")).unwrap().contains(":499,"));
    hanging.open();
}

#[tokio::test(flavor = "multi_thread")]
async fn bodies_end_as_they_should_and_a_stop_lets_them() {
    let origin = Origin::start();
    let (film, mut secure) = (origin.file("/film", 3 * MIB), Secure::start(&origin, "node.drain_timeout = '1m'"));
    let mut client = secure.connect().await;
    origin.script(|_, reply| {
        reply.ignore_range().set("cache-control", "private").chunked = true;
        reply.cut_after = Some(MIB);
    });
    origin.put("/cut", &film);
    assert!(read(ask(&mut client, request("GET", "/cut"))).await.is_err());

    let gate = origin.pause_at(MIB);
    assert_eq!(read(ask(&mut client, request("HEAD", "/film"))).await.unwrap(), (200, Vec::new()));
    let viewer = ask(&mut client, request("GET", "/film"));
    gate.await_arrivals(1);
    secure.node.signal(rustix::process::Signal::TERM);
    eventually("it stops accepting", || connect(secure.node.http).is_err());
    gate.open();
    assert!(read(viewer).await.unwrap() == (200, film));
    secure.node.await_exit();
}
