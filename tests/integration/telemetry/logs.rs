use std::fs;

use serde_json::Value;

use super::*;

fn json_lines(text: &str) -> Vec<Value> {
    text.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

#[test]
fn each_sink_has_its_own_level_and_format_and_none_gets_a_secret() {
    let (origin, elastic) = (Origin::start(), collector());
    let settings = format!(
        "log.level = 'warn'
         log.format = 'json'
         log.access = 'access.log'
         log.file = {{ path = 'logs/node.log', level = 'debug', rotate = '1KiB', max_files = 3 }}
         log.elastic = {{ url = '{}', index = 'cache', username = 'me', password = 'hunter2' }}",
        elastic.url()
    );
    let mut node = Node::start(&origin, &settings);
    drop(origin);
    for n in 0..40 {
        assert_eq!(
            node.request("GET", &format!("/{n}?key=hunter2"), &[("authorization", "hunter2"), ("cookie", "hunter2")])
                .status,
            502
        );
        // A rotation is between two batches.
        eventually("the line is written", || {
            files_under(&node.path("logs"))
                .iter()
                .any(|file| fs::read_to_string(file).is_ok_and(|text| text.contains(&format!("\"/{n}\""))))
        });
    }
    node.purge("path", "/0?key=hunter2");
    fs::write(node.config(), "wrong").unwrap();
    node.reload();
    let console = node.stop().log();

    // That the origin fails, once, and that the reload did.
    assert_eq!(json_lines(&console).iter().map(|line| &line["level"]).collect::<Vec<_>>(), ["WARN", "ERROR"]);
    let files: Vec<_> = files_under(&node.path("logs")).iter().map(|file| fs::read_to_string(file).unwrap()).collect();
    assert!(
        (3..=4).contains(&files.len()) && files.concat().contains("DEBUG") && !files.concat().contains("\"/1\""),
        "{files:?}"
    );
    let requests = elastic.requests();
    assert_eq!([&*requests[0].target, &requests[0].header("authorization")], ["/_bulk", "Basic bWU6aHVudGVyMg=="]);
    let bulk: String = requests.iter().map(|request| str::from_utf8(&request.body).unwrap()).collect();
    for pair in json_lines(&bulk).chunks(2) {
        assert!(
            pair[0]["create"]["_index"] == "cache" && pair[1]["@timestamp"].is_string() && pair[1]["node"] == "a",
            "{pair:?}"
        );
    }
    assert!(bulk.contains("stopping") && bulk.contains("purging") && !bulk.contains("DEBUG"), "{bulk}");
    let all = [console, files.concat(), bulk, fs::read_to_string(node.path("access.log")).unwrap()].concat();
    assert!(!all.contains("hunter2") && !all.contains(ADMIN_SECRET), "{all}");
}

#[test]
fn sinks_that_hang_or_refuse_drop_and_count_and_hold_up_no_request() {
    let (origin, sinks) = (Origin::start(), Origin::start());
    let gate = Gate::default();
    let hanging = gate.clone();
    sinks.script(move |request, reply| match &*request.target {
        "/_bulk" => _ = reply.replace(200, r#"{"errors":true,"items":[{"create":{"error":{}}}]}"#),
        _ => hanging.pass(),
    });
    let mut node = Node::new("a", [127, 0, 0, 1].into(), &origin.url());
    // Standard output becomes a pipe that is open and never read.
    node.launcher = ["sh", "-c", "mkfifo \"$0\" && exec \"$@\" 1<>\"$0\"", node.path("pipe").to_str().unwrap()]
        .map(Into::into)
        .into();
    node.configure(&format!("log = {{ access = 'stdout', elastic.url = '{0}' }}\ntrace.endpoint = '{0}'", sinks.url()))
        .run();
    let bytes = origin.file("/clip", 10);

    let mut stream = connect(node.http).unwrap();
    for _ in 0..10_000 {
        stream = send(stream, "GET", "/clip", &[], b"").unwrap().has_body(&bytes).stream.into_inner();
    }
    for sink in ["access", "traces", "elastic"] {
        eventually(&format!("{sink} has dropped some"), || {
            node.metric(&format!("dropped_records_total{{sink=\"{sink}\"}}")) > 0
        });
    }
    gate.open();
}

#[test]
fn the_access_log_has_the_bytes_that_were_sent_and_follows_logrotate() {
    let origin = Origin::start();
    let film = origin.file("/film", 48 * MIB);
    let node = Node::start(&origin, "log.access = 'access.log'\nzones.default.chunk_size = '1MiB'");
    let line = |number: usize| {
        let log = || std::fs::read_to_string(node.path("access.log")).unwrap();
        eventually("the request is logged", || log().matches('\n').count() > number);
        let entry: serde_json::Value = serde_json::from_str(log().lines().nth(number).unwrap()).unwrap();
        (entry["status"].as_u64().unwrap(), entry["length"].as_u64().unwrap() as usize)
    };
    node.get("/film").has_body(&film);
    assert_eq!(line(0), (200, film.len()));
    node.get("/film").take(MIB);
    assert!((MIB..film.len() / 2).contains(&line(1).1), "{:?}", line(1));

    std::fs::rename(node.path("access.log"), node.path("access.log.1")).unwrap();
    node.reload();
    let hanging = Gate::default();
    let gate = hanging.clone();
    origin.script(move |_, _| gate.pass());
    let mut impatient = connect(node.http).unwrap();
    std::io::Write::write_all(&mut impatient, b"GET /slow HTTP/1.1\r\nhost: a\r\n\r\n").unwrap();
    hanging.await_arrivals(1);
    drop(impatient);
    assert_eq!(line(0), (499, 0));
    hanging.open();

    let on_console = Node::start(&origin, "log.access = 'stderr'");
    on_console.get("/nothing");
    eventually("it is on standard error", || on_console.log().contains(r#""path":"/nothing""#));
}
