//! Virtual hosts, listeners and reloading.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use crate::support::{certificates::Authority, *};

fn site(name: &str, origin: &Server, settings: &str) -> String {
    format!("[sites.{name}]\nkind = 'http'\norigins = ['{}']\n{settings}\n", origin.url())
}

#[test]
fn the_most_specific_host_and_then_the_longest_prefix_wins() {
    let origin = Origin::start();
    let named = |name, settings| site(name, &origin, &format!("headers.x-site = '{name}'\n{settings}"));
    let sites = [
        named("media", "hosts = ['Media.example.com', '[::1]']"),
        named("wild", "hosts = ['*.example.com']"),
        named("maps", "hosts = ['*.example.com']\npath_prefix = '/maps/'"),
    ];
    let node = Node::start(&origin, &sites.concat());
    for (host, path, expected) in [
        ("MEDIA.example.com:8080", "/maps/1", "media"),
        ("media.example.com.", "/", "media"),
        ("[::1]:80", "/", "media"),
        ("a.b.example.com", "/mapsx", "wild"),
        ("a.example.com", "/maps", "maps"),
        ("example.com", "/", ""),
        ("notexample.com", "/", ""),
    ] {
        assert_eq!(node.request("GET", path, &[("host", host)]).header("x-site"), expected, "{host}{path}");
    }
    for climbing in ["/maps/../x", "/maps/%2E%2e/x", "/maps/..%2fx"] {
        assert_eq!(node.request("GET", climbing, &[("host", "a.example.com")]).status, 400);
    }
}

#[test]
fn sites_share_content_by_cache_key_and_may_drop_the_query() {
    let origin = Origin::start();
    let clip = origin.file("/clip", 100);
    let node = Node::start(&origin, &site("alias", &origin, "hosts = ['alias']\ncache_key = 'media'\nquery = 'drop'"));
    node.request("GET", "/clip?token=1", &[("host", "alias")]).has_body(&clip);
    node.get("/clip").has_body(&clip);
    assert_eq!((origin.requests().len(), node.get("/clip?token=1").status), (1, 404));
}

#[test]
fn the_origin_sees_the_clients_host_only_if_configured() {
    let origin = Origin::start();
    let sites = site("fixed", &origin, "hosts = ['fixed']\norigin_host = 'bucket'")
        + &site("forward", &origin, "hosts = ['forward']\nforward_host = true");
    let node = Node::start(&origin, &sites);
    ["any", "fixed", "Forward:80"].iter().for_each(|host| drop(node.request("GET", "/", &[("host", host)])));
    let seen: Vec<_> = origin.requests().iter().map(|request| request.header("host")).collect();
    assert_eq!(seen, [&*origin.address.to_string(), "bucket", "forward"]);
}

#[test]
fn cors_allows_the_listed_origins() {
    let origin = Origin::start();
    origin.file("/clip", 100);
    let node = Node::start(&origin, "sites.media.cors_origins = ['https://app.example/']");
    let allowed = |from| node.request("GET", "/clip", &[("origin", from)]).header("access-control-allow-origin");
    assert_eq!([allowed("https://app.example"), allowed("https://evil.example")], ["https://app.example", ""]);
    let asking = [
        ("origin", "https://app.example"),
        ("access-control-request-method", "GET"),
        ("access-control-request-headers", "range"),
    ];
    let preflight = node.request("OPTIONS", "/clip", &asking);
    assert_eq!((preflight.status, preflight.header("access-control-allow-headers")), (204, "range".into()));
    assert!(preflight.header("vary").contains("Origin") && origin.requests().len() == 1);
}

#[test]
fn a_rate_cap_slows_a_connection_and_write_sizes_are_kept_within_their_bounds() {
    let origin = Origin::start();
    let clip = origin.file("/clip", 200_000);
    let node = Node::start(&origin, "sites.media.rate_limit = '200kB'");
    let began = Instant::now();
    node.get("/clip").has_body(&clip);
    assert!(began.elapsed() > Duration::from_millis(900));

    // Each write of a reply without a length is one chunk on the wire.
    origin.script(|_, reply| reply.ignore_range().set("cache-control", "no-store").chunked = true);
    for settings in ["{ min_write = 100, max_write = 256 }", "{ rate_limit = '1KiB', min_write = 256 }"] {
        let node = Node::start(&origin, &format!("sites.media = {settings}"));
        let (mut response, mut size) = (node.get("/clip"), String::new());
        std::io::BufRead::read_line(&mut response.stream, &mut size).unwrap();
        assert_eq!(size, "100\r\n");
    }
}

#[test]
fn sighup_swaps_origins_and_certificates_and_drops_no_connection() {
    let (old_origin, new_origin, authority) = (Origin::start(), Origin::start(), Authority::new());
    let (film, page) = (old_origin.file("/film", 2 * CHUNK), new_origin.file("/page", 100));
    let (plain, secure) = (free_port(), free_port());
    let mut node = Node::new("a", [127, 0, 0, 1].into(), &old_origin.url());
    let names = ["one.example", "two.example"];
    names.iter().for_each(|name| authority.issue(name).write(&node.path(name)));
    let certificates =
        "[{ cert_file = 'one.crt', key_file = 'one.key' }, { cert_file = 'two.crt', key_file = 'two.key' }]";
    let listen = format!("['{}', '[::1]:{plain}']", node.http);
    node.configure(&format!(
        "http = {{ listen = {listen}, tls_listen = ['127.0.0.1:{secure}'], certificates = {certificates} }}"
    ))
    .run();
    let get_securely = |authority: &Authority, name: &'static str, path| {
        let session =
            rustls::ClientConnection::new(Arc::new(authority.client_config(None)), name.try_into().unwrap()).unwrap();
        send(rustls::StreamOwned::new(session, connect(([127, 0, 0, 1], secure).into())?), "GET", path, &[], b"")
    };
    let gate = old_origin.pause_at(10);
    let viewers = names.map(|name| get_securely(&authority, name, "/film").unwrap());

    let renewed = Authority::new();
    renewed.issue("two.example").write(&node.path("two"));
    node.configure(&site("media", &new_origin, "")).reload();
    gate.open();
    viewers.into_iter().for_each(|viewer| drop(viewer.has_body(&film)));
    get_securely(&renewed, "two.example", "/page").unwrap().has_body(&page);

    std::fs::write(node.path("two.key"), "damaged").unwrap();
    node.configure(&site("media", &old_origin, "")).reload();
    node.configure("sites.media.origins = 5").reload();
    assert_eq!(node.log().matches("the old settings stay").count(), 2);
    let later = new_origin.file("/later", 100);
    send(connect((std::net::Ipv6Addr::LOCALHOST, plain).into()).unwrap(), "GET", "/later", &[], b"")
        .unwrap()
        .has_body(&later);
    get_securely(&renewed, "two.example", "/film").unwrap().has_body(&film);
}

#[test]
fn a_site_that_moves_to_another_chunk_size_during_a_fill_keeps_its_bytes_right() {
    let origin = Origin::start();
    let film = origin.file("/film", 3 * MIB);
    let gate = origin.pause_at(10);
    let mut node = Node::start(&origin, "zones.coarse.chunk_size = '1MiB'");
    let early = node.get("/film");
    node.configure("sites.media.zone = 'coarse'").reload();
    let late = node.get_range("/film", "1048576-1048675");
    gate.open();
    late.has_body(&film[MIB..MIB + 100]);
    early.has_body(&film);
}

#[test]
fn a_prefix_and_a_cors_pattern_match_as_they_read() {
    let origin = Origin::start();
    let node =
        Node::start(&origin, "sites.media = { path_prefix = '/vid%C3%A9o', cors_origins = ['https://*.example.com'] }");
    for path in ["/vid%C3%A9o/a", "/vid%c3%a9o/a"] {
        let clip = origin.file(path, 100);
        node.get(path).has_body(&clip);
    }
    for (page, is_allowed) in [
        ("https://a.b.example.com", true),
        ("https://example.com", false),
        ("http://a.example.com", false),
        ("https://a.example.com.evil.test", false),
        ("https://evil.test/.example.com", false),
    ] {
        let allowed = node.request("GET", "/vid%C3%A9o/a", &[("origin", page)]).header("access-control-allow-origin");
        assert_eq!(allowed, if is_allowed { page } else { "" });
    }
}
