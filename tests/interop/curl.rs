//! curl speaks HTTP/2 over TLS to a node.

use std::fs;

use crate::{
    run,
    support::{certificates::Authority, *},
};

#[test]
fn curl_gets_the_same_bytes_over_http_2() {
    let (origin, authority, port) = (Origin::start(), Authority::new(), free_port());
    let film = origin.file("/film", 3 * MIB);
    origin.script(|request, reply| _ = (request.method == "POST").then(|| reply.replace(200, &*request.body)));
    let mut node = Node::new("a", [127, 0, 0, 1].into(), &origin.url());
    authority.issue("localhost").write(&node.path("site"));
    fs::write(node.path("ca.pem"), authority.pem()).unwrap();
    node.configure(&format!("http = {{ tls_listen = ['127.0.0.1:{port}'], certificates = [{{ cert_file = 'site.crt', key_file = 'site.key' }}] }}")).run();

    let (ca, output, url) = (node.path("ca.pem"), node.path("output"), format!("https://localhost:{port}/film"));
    let curl = |more: &[&str]| {
        let common =
            ["-sS", "--http2", "--noproxy", "*", "--cacert", ca.to_str().unwrap(), "-o", output.to_str().unwrap()];
        let summary = run(
            "curl",
            &[
                &common[..],
                &["-w", "%{http_version} %{http_code} %header{x-cache} %header{content-length}", &url],
                more,
            ]
            .concat(),
        );
        (summary, fs::read(&output).unwrap())
    };
    assert!(curl(&[]) == (format!("2 200 miss {}", film.len()), film.clone()));
    assert!(curl(&["-r", "100000-299999"]) == ("2 206 hit 200000".into(), film[100_000..300_000].to_vec()));
    assert_eq!(curl(&["--head"]).0, format!("2 200 hit {}", film.len()));
    assert_eq!(
        curl(&["-d", "a=b", "-H", "cookie: a=1", "-H", "cookie: b=2"]),
        ("2 200 miss 3".into(), b"a=b".to_vec())
    );
    assert_eq!(origin.requests().pop().unwrap().header("cookie"), "a=1; b=2");
}
