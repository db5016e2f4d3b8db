//! The command line, as an operator meets it.

use std::{
    fs,
    io::{BufRead, BufReader},
    os::unix::fs::{MetadataExt, PermissionsExt},
    process::{Command, Output, Stdio},
};

use rustix::process::{Pid, Signal, kill_process};

use crate::support::*;

/// The exit code, standard output and standard error.
fn outcome(output: Output) -> (i32, String, String) {
    (
        output.status.code().unwrap(),
        String::from_utf8(output.stdout).unwrap(),
        String::from_utf8(output.stderr).unwrap(),
    )
}

#[test]
fn a_wrong_config_exits_2_and_names_the_file_and_the_key() {
    let mut node = Node::new("a", [127, 0, 0, 1].into(), "http://127.0.0.1:1");
    let (code, printed, _) = outcome(ringside(&["check", "--config", &node.config()]));
    assert!(code == 0 && printed.contains("chunk_size = \"64KiB\"") && !printed.contains(ADMIN_SECRET));

    let config = node.configure("zones.default.polcy = 'lru'").config();
    let expected =
        format!("ringside: {config}: zones.default.polcy: unknown key \"polcy\"; did you mean \"policy\"?\n");
    for command in ["check", "serve"] {
        assert_eq!(outcome(ringside(&[command, "--config", &config])), (2, String::new(), expected.clone()));
    }
}

#[test]
fn a_taken_port_or_data_directory_is_one_clear_line() {
    let origin = Origin::start();
    let running = Node::start(&origin, "");
    for (settings, words) in [
        (format!("http.listen = ['{}']", running.http), format!("http.listen: cannot listen on {}", running.http)),
        (format!("node.data_dir = {:?}", running.path("data")), "is in use by another Ringside node".into()),
        (
            format!("zones.default.path = {:?}", running.path("data/zones/default")),
            "is in use by another Ringside node".into(),
        ),
    ] {
        let mut second = Node::new("b", [127, 0, 0, 1].into(), &origin.url());
        let (code, _, complaint) = outcome(ringside(&["serve", "--config", &second.configure(&settings).config()]));
        assert!(code == 1 && complaint.lines().count() == 1 && complaint.contains(&words), "{complaint}");
    }
}

#[test]
fn serve_needs_only_an_origin_and_keeps_two_origins_apart() {
    let node = Node::new("a", [127, 0, 0, 1].into(), "http://127.0.0.1:1");
    for origin in [Origin::start(), Origin::start()] {
        let clip = origin.file("/clip", 100);
        let flags = [
            "serve",
            "--origin",
            &origin.url(),
            "--listen",
            &node.http.to_string(),
            "--admin-listen",
            &node.admin.to_string(),
        ];
        let mut process = Command::new(BINARY)
            .args(flags)
            .env("XDG_CACHE_HOME", node.path("cache"))
            .stderr(Stdio::null())
            .spawn()
            .unwrap();
        eventually("the node listens", || connect(node.http).is_ok());
        let body = node.get("/clip").try_body();
        kill_process(Pid::from_child(&process), Signal::TERM).unwrap();
        assert!(process.wait().unwrap().success() && body.unwrap() == clip);
    }
    assert_eq!(fs::metadata(node.path("cache/ringside/admin-secret")).unwrap().permissions().mode() & 0o777, 0o600);
}

#[test]
fn warm_locate_status_and_purge_work_from_the_config_alone() {
    let origin = Origin::start();
    let files = origin.files(3, 2 * CHUNK);
    let mut cluster = Cluster::new(2, &origin.url(), "");
    cluster[0].unconfigure("admin", "secret");
    let mut cluster = cluster.run();
    let (config, list) = (cluster[0].config(), cluster[0].path("list.txt"));
    let run = |words: &[&str]| outcome(ringside(&[words, &["--config", &config]].concat()));

    origin.file("/my%20film.mp4", 1024);
    fs::write(&list, "films/1\n/my film.mp4\n").unwrap();
    let (code, report, _) = run(&["warm", list.to_str().unwrap()]);
    assert!(code == 3 && report.starts_with("failed: films/1: expected a path"), "{report}");
    assert!(report.ends_with("warmed 1 of 2 objects, 1.00 KiB\n"), "{report}");
    assert_eq!(
        [["--site", "other"], ["--secret", "wrong"]]
            .map(|flag| run(&[&["warm", list.to_str().unwrap()], &flag[..]].concat()).0),
        [2, 2]
    );
    fs::write(&list, "\u{feff}# films\r\n/files/0 \r\n\r\nhttps://media.example/files/1\r\n/missing\r\n/files/2")
        .unwrap();
    let (code, report, _) = run(&["warm", list.to_str().unwrap()]);
    assert_eq!((code, &*report), (3, "failed: /missing: the origin answered 404\nwarmed 3 of 4 objects, 384.00 KiB\n"));
    assert!(files.iter().all(|(path, bytes)| cluster[1].get(path).has_body(bytes).header("x-cache") == "hit"));

    assert_eq!(run(&["status"]).1.matches(" alive ").count(), 2);
    assert_eq!(run(&["purge", "--prefix", "/files/"]), (0, "applied: a, b\n".into(), String::new()));
    assert_eq!([run(&["purge", "/x", "--secret", "wrong"]).0, run(&["purge", "/my film"]).0], [2, 2]);
    let accented = origin.file("/caf%C3%A9", 100);
    fs::write(&list, "/café").unwrap();
    for (command, expected) in
        [(["warm", list.to_str().unwrap()], "hit"), (["purge", "/café"], "miss"), (["purge", "/caf%C3%A9#top"], "miss")]
    {
        assert_eq!(run(&command).0, 0);
        assert_eq!(cluster[0].get("/caf%C3%A9").has_body(&accented).header("x-cache"), expected);
    }
    assert_eq!(run(&["purge", "--prefix", "/#top"]).0, 2);
    assert!(run(&["locate", "/café"]).1.contains("1 of 1"));
    let (code, _, complaint) = run(&["purge", "--prefix", "/files/*"]);
    assert!(code == 2 && complaint.contains("--prefix \"/files/\""), "{complaint}");
    cluster[1].kill();
    assert_eq!(run(&["purge", "/x"]).0, 3);
}

#[test]
fn a_urls_host_picks_the_site_and_a_purge_says_what_it_matched() {
    let origin = Origin::start();
    let clip = origin.file("/c.mp4?v=1", 100);
    let other = format!("sites.other = {{ kind = 'http', origins = ['{}'], hosts = ['.other.test'] }}", origin.url());
    let cluster = Cluster::start(2, &origin, &format!("sites.media.hosts = ['Media.test.']\n{other}"));
    let run = |words: &[&str]| outcome(ringside(&[words, &["--config", &cluster[0].config()]].concat()));
    let cached = |host| cluster[0].request("GET", "/c.mp4?v=1", &[("host", host)]).has_body(&clip).header("x-cache");
    assert_eq!(["media.test", "other.test", "a.other.test"].map(cached), ["miss", "miss", "hit"]);
    cluster.settle();

    assert_eq!(run(&["locate", "https://media.test:8443/c.mp4?v=1"]).1.matches("1 of 1").count(), 2);
    let (code, said, _) = run(&["purge", "https://media.test/c.mp4"]);
    assert!(
        code == 0 && said.contains("matched nothing") && said.contains("--prefix \"https://media.test/c.mp4?\""),
        "{said}"
    );
    assert!(run(&["purge", "http://media.test/c.mp4?v=1"]).1.ends_with(" on a, b\n"));
    assert_eq!(["media.test", "other.test"].map(cached), ["miss", "hit"]);
    assert_eq!(run(&["purge", "--prefix", "https://a.other.test/c.mp4?"]).0, 0);
    assert_eq!(["media.test", "other.test"].map(cached), ["hit", "miss"]);
    assert!(run(&["purge", "https://unknown.test/c.mp4"]).2.contains("no site serves"));
}

#[test]
fn sigterm_lets_a_transfer_finish() {
    let origin = Origin::start();
    let clip = origin.file("/clip", 2 * CHUNK);
    let gate = origin.pause_at(10);
    let mut node = Node::start(&origin, "node.drain_timeout = '1m'");
    let viewer = node.get("/clip");
    node.signal(Signal::TERM);
    eventually("it stops accepting", || connect(node.http).is_err());
    gate.open();
    viewer.has_body(&clip);
    node.await_exit();
}

#[test]
fn pidfile_workdir_and_user_apply() {
    let origin = Origin::start();
    let mut node = Node::new("a", [127, 0, 0, 1].into(), &origin.url());
    fs::set_permissions(node.path(""), fs::Permissions::from_mode(0o755)).unwrap();
    fs::create_dir(node.path("work")).unwrap();
    let own = nix::unistd::User::from_uid(nix::unistd::geteuid()).unwrap().unwrap();
    // Only root can become another user.
    let user = if own.uid.is_root() { nix::unistd::User::from_name("nobody").unwrap().unwrap() } else { own };
    node.configure(&format!("node = {{ pidfile = 'node.pid', workdir = 'work', user = '{}' }}", user.name)).run();
    assert_eq!(fs::read_to_string(node.path("work/node.pid")).unwrap(), format!("{}\n", node.pid()));
    assert_eq!(fs::metadata(node.path("work/data/identity.pem")).unwrap().uid(), user.uid.as_raw());
}

#[test]
fn the_demo_serves_its_urls_and_cleans_up_after_ctrl_c() {
    let _machine = share_of_machine();
    let scratch = tempfile::tempdir().unwrap();
    let mut demo =
        Command::new(BINARY).arg("demo").env("TMPDIR", scratch.path()).stdout(Stdio::piped()).spawn().unwrap();
    let lines = BufReader::new(demo.stdout.take().unwrap()).lines().map(Result::unwrap);
    let invitation: Vec<_> = lines.take_while(|line| !line.starts_with("Ctrl-C")).collect();
    let urls = invitation.iter().filter_map(|line| line.strip_prefix("  http://")?.split_once('/'));
    let tile = urls.clone().next_back().map(|(address, _)| (address, "tiles/terrain/3/4/2.png"));
    let get = |(address, path): (&str, &str)| {
        let mut response = send(connect(address.parse().unwrap())?, "GET", &format!("/{path}"), &[], b"")?;
        response.try_body().map(|_| (response.status, response.header("content-type")))
    };
    let status_page = invitation.iter().find_map(|line| line.split_once("status page: http://")?.1.split_once('/'));
    let answers: std::io::Result<Vec<_>> = urls.chain(tile).chain(status_page).map(get).collect();
    kill_process(Pid::from_child(&demo), Signal::INT).unwrap();
    assert!(demo.wait().unwrap().success());
    assert_eq!(
        answers.unwrap(),
        [
            "video/mp4",
            "text/plain; charset=utf-8",
            "image/jpeg",
            "text/html; charset=utf-8",
            "image/png",
            "text/html; charset=utf-8"
        ]
        .map(|kind| (200, kind.to_owned()))
    );
    assert_eq!(fs::read_dir(scratch.path()).unwrap().count(), 0);
}

#[test]
fn every_shipped_config_is_valid() {
    let configs = files_under(concat!(env!("CARGO_MANIFEST_DIR"), "/cluster-config").as_ref());
    assert!(!configs.is_empty());
    let secret = tempfile::NamedTempFile::new().unwrap();
    fs::write(&secret, "a secret that ends in a newline\r\n").unwrap();
    for config in configs.into_iter().filter(|file| !file.ends_with("directory-layers.txt")) {
        let mut check = Command::new(BINARY);
        if fs::read_to_string(&config).unwrap().contains("[cluster]") {
            check.env("RINGSIDE__CLUSTER__SECRET_FILE", secret.path());
        }
        if config.ends_with("private-bucket.toml") {
            check.env("RINGSIDE__SITES__MEDIA__ACCESS__SECRET_FILES", secret.path());
        }
        let (code, _, complaint) = outcome(check.args(["check", "--config"]).arg(config).output().unwrap());
        assert_eq!(code, 0, "{complaint}");
    }
}
