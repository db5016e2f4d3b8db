//! Tokens and links that other people's code makes: PyJWT's, botocore's for CloudFront, and those that nginx takes.

use std::fs;

use crate::{nginx::Nginx, run, support::*};

/// Makes `keys`, and writes each one's public half to a file of its name.
const KEYS: &str = "
import os, sys, time
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, padding, rsa
keys = {'RS256': rsa.generate_private_key(65537, 2048), 'ES256': ec.generate_private_key(ec.SECP256R1()),
        'ES384': ec.generate_private_key(ec.SECP384R1()), 'EdDSA': ed25519.Ed25519PrivateKey.generate()}
for name, key in keys.items():
    with open(os.path.join(sys.argv[1], name), 'wb') as file:
        file.write(key.public_key().public_bytes(serialization.Encoding.PEM, serialization.PublicFormat.SubjectPublicKeyInfo))
";

/// A node that is not yet running before an origin that has every file, and the lines that `script` prints for it.
fn prepare(script: &str) -> (Origin, Node, Vec<String>) {
    let origin = Origin::start();
    origin.script(|_, reply| _ = reply.replace(200, "file").set("cache-control", "max-age=60"));
    let node = Node::new("a", [127, 0, 0, 1].into(), &origin.url());
    let printed = run("python3", &["-c", &format!("{KEYS}{script}"), node.path("").to_str().unwrap()]);
    (origin, node, printed.lines().map(str::to_owned).collect())
}

#[test]
fn pyjwts_tokens_pass_under_a_secret_a_public_key_and_a_key_set() {
    let (_origin, mut node, lines) = prepare(
        "
import json, jwt
published = [dict(jwt.get_algorithm_by_name(name).to_jwk(key.public_key(), as_dict=True), kid=name) for name, key in keys.items()]
print(json.dumps({'keys': published}))
for name, key in [('HS256', 'a secret of thirty-two bytes or more'), ('PS256', keys['RS256']), *keys.items()]:
    print(jwt.encode({'exp': time.time() + 600, 'path': '/films/'}, key, name, headers={'kid': name}))",
    );
    let server = Origin::start();
    server.put("/keys", lines[0].as_bytes());
    let mut statuses = |access: &str| {
        node.unconfigure_site("media", "access")
            .configure(&format!("sites.media.access = {{ kind = 'jwt', {access} }}"))
            .run();
        let statuses: Vec<_> =
            lines[1..].iter().map(|token| node.get(&format!("/films/a?token={token}")).status).collect();
        node.stop();
        statuses
    };
    assert_eq!(statuses("secrets = ['a secret of thirty-two bytes or more']"), [200, 401, 401, 401, 401, 401]);
    assert_eq!(statuses("public_keys = ['RS256', 'ES256', 'ES384', 'EdDSA']"), [401, 401, 200, 200, 200, 200]);
    assert_eq!(statuses(&format!("jwks_url = '{}/keys'", server.url())), [401, 401, 200, 200, 200, 200]);
}

#[test]
fn botocores_cloudfront_links_pass_as_urls_and_as_cookies() {
    let (origin, mut node, links) = prepare(
        "
import datetime
from botocore.signers import CloudFrontSigner
signer = CloudFrontSigner('K1', lambda text: keys['RS256'].sign(text, padding.PKCS1v15(), hashes.SHA1()))
later, earlier = (datetime.datetime.now(datetime.timezone.utc) + datetime.timedelta(hours=hours) for hours in (1, -1))
url = 'https://localhost/films/my%20film.mp4?size=large'
for options in [dict(date_less_than=later), dict(policy=signer.build_policy(url, later)),
                dict(policy=signer.build_policy('https://localhost/films/*', later, earlier, '127.0.0.1')),
                dict(date_less_than=earlier), dict(policy=signer.build_policy('*', later, ip_address='192.0.2.0/24'))]:
    print(signer.generate_presigned_url(url, **options).removeprefix('https://localhost'))",
    );
    node.configure("sites.media.access = { kind = 'cloudfront', public_keys = { K1 = 'RS256' } }").run();
    // As it is, with another query, and for another folder.
    let expected = [[200, 403, 403], [200, 403, 403], [200, 200, 403], [403; 3], [403; 3]];
    assert_eq!(links.len(), expected.len());
    for (link, expected) in links.iter().zip(expected) {
        let spellings = [link.clone(), link.replace("size=large", "size=small"), link.replace("/films/", "/other/")];
        assert_eq!(spellings.each_ref().map(|link| node.get(link).status), expected, "{link}");
        let by_cookies = |link: &String| {
            let (target, signature) = link.split_once('&').unwrap();
            node.request(
                "GET",
                target,
                &[("cookie", &format!("CloudFront-{}", signature.replace('&', "; CloudFront-")))],
            )
            .status
        };
        assert_eq!(spellings.each_ref().map(by_cookies), expected, "{link}");
    }
    let targets: Vec<_> = origin.requests().into_iter().map(|request| request.target).collect();
    assert_eq!(targets, ["/films/my%20film.mp4?size=large", "/films/my%20film.mp4?size=small"]);
}

#[test]
fn nginx_and_a_node_take_the_same_secure_links() {
    let (_origin, mut node, mut links) = prepare(
        "
import base64, hashlib, urllib.parse
for path, seconds in [('/a.mp4', 600), ('/my films/été+100%.mp4', 600), ('/a.mp4', -600)]:
    expires = int(time.time()) + seconds
    digest = base64.urlsafe_b64encode(hashlib.md5(f'{expires}{path} enigma'.encode()).digest()).decode()
    print(f'{urllib.parse.quote(path)}?md5={digest.rstrip(\"=\")}&expires={expires}')
    print(f'/{urllib.parse.quote(path, safe=\"/+\")}?expires={expires}&a=1&md5={digest}')",
    );
    node.configure("sites.media.access = { kind = 'secure-link', secrets = ['enigma'] }").run();
    let own = run(BINARY, &["sign", "--config", &node.config(), "/my films/été.mp4?v=1"]);
    links.extend([links[0].replace("a.mp4", "b.mp4"), own.trim_end().replace(&format!("http://{}", node.http), "")]);

    let (root, port) = (node.path("nginx"), free_port());
    fs::create_dir(&root).unwrap();
    let directives = r#"secure_link $arg_md5,$arg_expires; secure_link_md5 "$secure_link_expires$uri enigma";
        location / { if ($secure_link != "1") { return 403; } return 200; }"#;
    let _nginx = Nginx::start(&root, port, directives);
    let statuses = |server: &str| -> Vec<_> {
        let status = |link| {
            run(
                "curl",
                &[
                    "-s",
                    "--noproxy",
                    "*",
                    "--path-as-is",
                    "-o",
                    "/dev/null",
                    "-w",
                    "%{http_code}",
                    &format!("http://{server}{link}"),
                ],
            )
        };
        links.iter().map(status).collect()
    };
    assert_eq!(statuses(&format!("127.0.0.1:{port}")), ["200", "200", "200", "200", "403", "403", "403", "200"]);
    assert_eq!(statuses(&node.http.to_string()), statuses(&format!("127.0.0.1:{port}")));
}
