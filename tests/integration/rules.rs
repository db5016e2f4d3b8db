//! What shapes a key, rules by path, and pictures that vary by `Accept`.

use crate::support::*;

fn echoing() -> Origin {
    let origin = Origin::start();
    origin.script(|request, reply| _ = reply.replace(200, &*request.target).set("cache-control", "max-age=3600"));
    origin
}

fn locate(node: &Node, url: &str) -> String {
    String::from_utf8(ringside(&["locate", "--config", &node.config(), url]).stdout).unwrap()
}

#[test]
fn every_spelling_of_a_query_names_one_object_and_the_origin_sees_only_the_key() {
    for keys in ["query_drop = ['utm_*', 'fbclid']", "query_keep = ['a', 'b']"] {
        let origin = echoing();
        let cluster = Cluster::start(3, &origin, &format!("sites.media = {{ {keys}, query_sort = true }}"));
        let spellings = ["/x?b=2&utm_source=mail&a=9&a=1", "/x?a=9&b=2&a=1&fbclid", "/x?a=9&&a=1&utm%5Fid=1&b=2"];
        for (node, spelling) in cluster.iter().zip(spellings) {
            assert_eq!(node.get(spelling).text(), "/x?a=9&a=1&b=2");
        }
        assert_eq!(cluster[0].get("/x?utm_a=1").text(), "/x");
        assert_eq!(origin.requests().len(), 2);

        cluster.settle();
        let explained = locate(&cluster[0], &format!("http://any.test{}", spellings[1]));
        assert!(
            explained.starts_with("site: media\nkey: /x?a=9&a=1&b=2\nrule: none\nstored: status 200, 14 bytes,"),
            "{explained}"
        );
        assert!(explained.contains("fresh for 3") && explained.matches("1 of 1").count() == 2, "{explained}");
        cluster[1].purge("path", spellings[2]);
        assert_eq!(cluster[2].get(spellings[0]).header("x-cache"), "miss");
    }
}

#[test]
fn the_first_rule_that_matches_sets_the_lifetime_but_shares_nothing_private() {
    let origin = Origin::start();
    origin.script(|request, reply| {
        let (name, value) = request.target.split_once('?').unwrap().1.split_once(':').unwrap();
        reply
            .replace(if name == "missing" { 404 } else { 200 }, "file")
            .set(name, value)
            .set("etag", format!("\"{}\"", request.number));
    });
    let rules =
        "[{ path = '/api/**', cache = false }, { path = '/now/*', ttl = '0s' }, { path = '*.jpg', ttl = '1h' }]";
    let cluster = Cluster::start(3, &origin, &format!("sites.media = {{ rules = {rules}, not_found_ttl = '0s' }}"));
    for (target, is_shared) in [
        ("/a/b.jpg?cache-control:max-age=0", true),
        ("/b.jp%67?cache-control:no-cache", true),
        ("/b.jpg?cache-control:private", false),
        ("/b.jpg?cache-control:no-store", false),
        ("/b.jpg?set-cookie:a=b", false),
        ("/b.jpg?missing:1", false),
        ("/now/b.jpg?cache-control:max-age=99", false),
        ("/now/a/b.png?cache-control:max-age=99", true),
        ("/api/v1/b.jpg?cache-control:max-age=99", false),
    ] {
        let before = origin.requests().len();
        cluster.iter().for_each(|node| assert_eq!(node.get(target).text(), "file"));
        assert_eq!(origin.requests().len() - before == 1, is_shared, "{target}");
    }
    assert!(cluster[0].get("/api/a?a:b").header("cache-status").ends_with("reason=rule"));
    assert!(locate(&cluster[0], "http://any.test/api/a").contains("rule: /api/**, not cached\nstored: nothing"));
    assert!(locate(&cluster[0], "http://any.test/a.jpg").contains("rule: *.jpg, ttl 1h\n"));
}

#[test]
fn a_setting_that_would_match_nothing_is_refused() {
    for (keys, named) in [
        ("rules = [{ path = '^/live/.*$', ttl = '1s' }]", "rules[0].path: expected a glob"),
        ("rules = [{ path = '/live/', ttl = '1s' }]", "expected \"/live/**\""),
        ("rules = [{ path = '/a%20b', ttl = '1s' }]", "without escapes"),
        ("rules = [{ path = '/live/**', ttl = '1s' }], path_prefix = '/media'", "with the site's path_prefix"),
        ("rules = [{ path = '/a' }]", "either a ttl or cache = false"),
        ("rules = [{ path = '/a', ttl = '500ms' }]", "whole seconds"),
        ("rules = [{ path = '/[a', ttl = '1s' }]", "rules: error parsing glob"),
        ("query_drop = ['a,b']", "query_drop: expected a parameter's name"),
        ("query_drop = ['a'], query_keep = ['b']", "not both"),
        ("query = 'drop', query_sort = true", "query_sort: has no query"),
    ] {
        let mut node = Node::new("a", [127, 0, 0, 1].into(), "http://127.0.0.1:1");
        let output = ringside(&["check", "--config", &node.configure(&format!("sites.media = {{ {keys} }}")).config()]);
        let complaint = String::from_utf8(output.stderr).unwrap();
        assert!(output.status.code() == Some(2) && complaint.contains(named), "{keys}: {complaint}");
    }
}

#[test]
fn a_picture_is_kept_once_for_each_format_and_nobody_gets_one_that_they_cannot_show() {
    let origin = Origin::start();
    origin.script(|request, reply| {
        let is_taken = |format: &&str| request.header("accept").split(',').any(|taken| taken == *format);
        let format = ["image/jxl", "image/avif", "image/webp"].into_iter().find(is_taken).unwrap_or("image/jpeg");
        reply
            .replace(200, format)
            .set("content-type", format)
            .set("vary", "Accept")
            .set("cache-control", "max-age=3600");
    });
    let cluster = Cluster::start(3, &origin, "");
    for (number, (accept, format, fetches)) in [
        ("image/jxl,image/avif,image/webp,*/*", "image/jxl", 1),
        ("image/avif,image/webp,image/apng,image/*,*/*;q=0.8", "image/avif", 2),
        ("image/avif,image/webp,image/png,image/svg+xml,image/*;q=0.8,*/*;q=0.5", "image/avif", 2),
        ("image/webp,*/*", "image/webp", 3),
        ("image/avif;q=0,image/webp,image/png,image/*;q=0.8", "image/webp", 3),
        ("*/*", "image/jpeg", 4),
        ("image/png,image/*;q=0.8", "image/jpeg", 4),
    ]
    .into_iter()
    .enumerate()
    {
        assert_eq!(cluster[number % 3].request("GET", "/a", &[("accept", accept)]).text(), format, "{accept}");
        assert_eq!(origin.requests().len(), fetches, "{accept}");
        cluster.settle();
    }
}
