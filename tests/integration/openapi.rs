//! The OpenAPI documents in `proto/`, against real nodes. An operation is tried with its own examples.
//!
//! That every admin route is documented is checked beside the route table.

use std::{fs, io::Cursor, net::SocketAddr, path::Path};

use serde_json::{Value, json};

use crate::support::{joystream::*, *};

const METHODS: [&str; 7] = ["get", "head", "post", "put", "patch", "delete", "options"];

/// A document in `proto/`, with each `$ref` replaced by what it names.
fn document(file: &str) -> Value {
    fn read(file: &str) -> Value {
        let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("proto").join(file);
        serde_saphyr::from_str(&fs::read_to_string(path).unwrap()).unwrap()
    }
    fn resolve(value: &mut Value, root: &Value) {
        if let Some((file, pointer)) = value["$ref"].as_str().and_then(|reference| reference.split_once('#')) {
            let other = (!file.is_empty()).then(|| read(file));
            let root = other.as_ref().unwrap_or(root);
            *value = root.pointer(pointer).unwrap_or_else(|| panic!("nothing is at {pointer}")).clone();
            return resolve(value, root);
        }
        match value {
            Value::Object(fields) => fields.values_mut().for_each(|field| resolve(field, root)),
            Value::Array(items) => items.iter_mut().for_each(|item| resolve(item, root)),
            _ => {}
        }
    }
    let root = read(file);
    let mut resolved = root.clone();
    resolve(&mut resolved, &root);
    resolved
}

fn items(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().into_iter().flatten()
}

fn fields(value: &Value) -> impl Iterator<Item = (&String, &Value)> {
    value.as_object().into_iter().flatten()
}

/// The part of JSON Schema that the replies' schemas use. A field that is not documented is a fault.
fn conforms(value: &Value, schema: &Value) -> bool {
    let has_type = |name: &Value| match name.as_str().unwrap() {
        "object" => value.is_object(),
        "array" => value.is_array(),
        "string" => value.is_string(),
        "integer" => value.is_i64() || value.is_u64(),
        "number" => value.is_number(),
        "boolean" => value.is_boolean(),
        "null" => value.is_null(),
        other => panic!("{other} is no type"),
    };
    fields(schema).all(|(keyword, rule)| match keyword.as_str() {
        "type" if rule.is_array() => items(rule).any(has_type),
        "type" => has_type(rule),
        "const" => rule == value,
        "enum" => items(rule).any(|choice| choice == value),
        "oneOf" => items(rule).filter(|choice| conforms(value, choice)).count() == 1,
        "items" => items(value).all(|item| conforms(item, rule)),
        "required" => !value.is_object() || items(rule).all(|name| value.get(name.as_str().unwrap()).is_some()),
        "properties" => fields(value).all(|(name, field)| rule.get(name).is_some_and(|rule| conforms(field, rule))),
        "description" | "examples" => true,
        other => panic!("this test does not know the keyword {other}"),
    })
}

struct Operation {
    method: String,
    /// The path and query, with the parameters' examples filled in.
    target: String,
    spec: Value,
}

fn operations(file: &str) -> Vec<Operation> {
    let mut found = Vec::new();
    for (path, item) in fields(&document(file)["paths"]) {
        for (method, spec) in fields(item).filter(|(key, _)| METHODS.contains(&key.as_str())) {
            let mut target = path.clone();
            for parameter in items(&item["parameters"]).chain(items(&spec["parameters"])) {
                let name = parameter["name"].as_str().unwrap();
                match (parameter["in"].as_str().unwrap(), parameter.get("example").map(as_text)) {
                    ("path", Some(example)) => target = target.replace(&format!("{{{name}}}"), &example),
                    ("query", Some(example)) => {
                        target += &format!("{}{name}={example}", if target.contains('?') { '&' } else { '?' });
                    }
                    _ => {}
                }
            }
            found.push(Operation { method: method.to_uppercase(), target, spec: spec.clone() });
        }
    }
    found
}

fn as_text(example: &Value) -> String {
    example.as_str().map_or_else(|| example.to_string(), str::to_owned)
}

impl Operation {
    /// Sends the example, and asserts that the reply is as documented. Returns its status.
    fn try_example(&self, address: SocketAddr, fields_sent: Fields) -> u16 {
        let example = fields(&self.spec["requestBody"]["content"]).next();
        let body = example.map(|(_, media)| as_text(&media["example"])).unwrap_or_default();
        let label = example.map(|(name, _)| ("content-type", name.as_str()));
        self.try_with(address, &self.target, &[fields_sent, label.as_slice()].concat(), &body)
    }

    fn try_with(&self, address: SocketAddr, target: &str, fields_sent: Fields, body: &str) -> u16 {
        let mut reply = send(connect(address).unwrap(), &self.method, target, fields_sent, body.as_bytes()).unwrap();
        let what = format!("{} {target} answered {}", self.method, reply.status);
        let responses = &self.spec["responses"];
        let documented = responses.get(reply.status.to_string()).or(responses.get("default"));
        let documented = documented.unwrap_or_else(|| panic!("{what}, which is not documented"));
        for (name, header) in fields(&documented["headers"]) {
            let text = reply.header(name);
            let value = text.parse::<u64>().map_or(json!(text), Value::from);
            let is_right =
                if text.is_empty() { header["required"] != true } else { conforms(&value, &header["schema"]) };
            assert!(is_right, "{what} with {name}: {text:?}");
        }
        if self.method == "HEAD" || reply.status == 304 || documented["content"].get("*/*").is_some() {
            return reply.status;
        }
        let text = String::from_utf8_lossy(&reply.try_body().unwrap()).into_owned();
        let label = reply.header("content-type");
        let is_right = match documented["content"].get(label.split(';').next().unwrap()) {
            Some(media) if label.contains("json") => conforms(&serde_json::from_str(&text).unwrap(), &media["schema"]),
            Some(media) => conforms(&json!(text), &media["schema"]),
            None => text.is_empty() && documented.get("content").is_none(),
        };
        assert!(is_right, "{what} with {label:?} and {text}");
        reply.status
    }
}

/// Asserts that each path is refused with every method that none of its operations has.
fn assert_no_other_methods(address: SocketAddr, operations: &[&Operation], always_served: &[&str]) {
    for Operation { target, .. } in operations {
        let is_documented =
            |method: &str| operations.iter().any(|other| other.target == *target && other.method == method);
        for method in METHODS.map(str::to_uppercase) {
            if !is_documented(&method) && !always_served.contains(&method.as_str()) {
                let status = send(connect(address).unwrap(), &method, target, &[], b"").unwrap().status;
                assert_eq!(status, 405, "{method} {target}");
            }
        }
    }
}

fn is_api(operation: &&Operation) -> bool {
    operation.target.starts_with("/api/")
}

/// A node with what the examples name: asset 7, `/clip.mp4` on the site `media` at the host `media.test`, and tile
/// 1/0/0 of the layer `world`, whose source fails at level 2.
fn example_node(network: &Network, origin: &Origin) -> Node {
    network.object(7, 1000);
    network.squid.answer("Family", |_| json!({ "distributionBuckets": [] }));
    origin.file("/clip.mp4", 1000);
    let mut tile = Cursor::new(Vec::new());
    image::RgbImage::new(256, 256).write_to(&mut tile, image::ImageFormat::Png).unwrap();
    origin.put("/1/0/0.png", tile.get_ref());
    origin.put("/2/0/0.png", b"no picture");
    network.node(&format!(
        "sites.media = {{ kind = 'http', hosts = ['media.test'], origins = ['{0}'] }}
         sites.world = {{ kind = 'tiles', origins = ['{0}/{{z}}/{{x}}/{{y}}.png'], srs = 'EPSG:4326', attribution = 'Us' }}
         sites.assets.worker_id = {WORKER}
         family = {{ region = 'west', areas = ['continent:EU', 'DE', 'US-CA'], coordinates = [1.5, 2.5] }}",
        origin.url()
    ))
}

#[test]
fn the_admin_api_answers_as_documented() {
    let (network, origin) = (Network::start(1), Origin::start());
    let (operations, token) = (operations("admin.openapi.yaml"), format!("Bearer {ADMIN_SECRET}"));
    let authorized = [("authorization", token.as_str()), ("content-type", "application/json")];
    let shared = example_node(&network, &origin);
    assert_no_other_methods(shared.admin, &operations.iter().filter(is_api).collect::<Vec<_>>(), &[]);
    for operation in &operations {
        let Operation { target, spec, .. } = operation;
        if spec.get("security").is_none() {
            assert_eq!(operation.try_example(shared.admin, &[]), 200, "{target}");
            operation.try_with(shared.admin, &format!("{}?site=none", target.split('?').next().unwrap()), &[], "");
            continue;
        }
        let mut node = example_node(&network, &origin);
        if target.ends_with("/forget") {
            let mut gone = Node::new("ringside-4", node.peer.ip(), &origin.url());
            gone.join(&[node.kill().join(&[]).configure(QUICK_TO_NOTICE).run().peer]).run().kill();
            node.await_state("ringside-4", "down");
        }
        if target.ends_with("/start-api") {
            assert!(ringside(&["node", "stop-public-api", "-c", &node.config()]).status.success());
        }
        assert_eq!(operation.try_example(node.admin, &[]), 401, "{target}");
        assert_eq!(operation.try_with(node.admin, target, &authorized, "{"), 400, "{target}");
        assert_eq!(operation.try_example(node.admin, &authorized[..1]), 200, "{target}");
        operation.try_example(node.admin, &authorized[..1]);
        operation.try_with(node.admin, target, &authorized[..1], r#"{"site":"none","path":"/"}"#);
    }

    let post = |target: &str, body| {
        let operation =
            operations.iter().find(|operation| operation.target.split('?').next() == target.split('?').next());
        operation.unwrap().try_with(shared.admin, target, &authorized[..1], body)
    };
    assert_eq!(post("/api/v1/seed", r#"{"level":2,"row":0,"column":0}"#), 502);
    assert_eq!(post("/api/v1/expire?levels=1-3&bbox=5,45,10,48&parents=true&children=true", ""), 200);
    assert_eq!(post("/api/v1/expire?levels=3&rows=1-2&columns=4", ""), 200);
    assert_eq!(post("/api/v1/expire?site=none", "1/0/0"), 404);
    assert_eq!(post("/api/v1/purge", r#"{"site":"world","prefix":"/tiles/world/1/"}"#), 400);
}

#[test]
fn the_public_api_answers_as_documented() {
    let (network, origin) = (Network::start(1), Origin::start());
    let (node, operations) = (example_node(&network, &origin), operations("public.openapi.yaml"));
    assert_no_other_methods(node.http, &operations.iter().filter(is_api).collect::<Vec<_>>(), &["OPTIONS"]);
    for operation in &operations {
        let host = if operation.spec["tags"][0] == "http" { "media.test" } else { "localhost" };
        assert!(operation.try_example(node.http, &[("host", host)]) < 300, "{}", operation.target);
        operation.try_with(node.http, &format!("{}?a=1", operation.target), &[("host", host)], "");
    }

    let named = |id: &str| operations.iter().find(|operation| operation.spec["operationId"] == id).unwrap();
    let (tile, wmts) = (named("getTile"), named("wmts"));
    let status = |zxy| tile.try_with(node.http, &format!("/tiles/world/{zxy}.png"), &[], "");
    assert_eq!(["0/2/0", "1/1/1", "2/0/0"].map(status), [404, 404, 502]);
    assert_eq!(tile.try_example(node.http, &[("if-none-match", &node.get(&tile.target).header("etag"))]), 304);
    let status = |request| wmts.try_with(node.http, &format!("/wmts?request={request}"), &[], "");
    let outside = "GetTile&layer=world&tilematrix=0&tilerow=9&tilecol=0";
    assert_eq!(["GetCapabilities", "GetTile", outside, "GetFeatureInfo"].map(status), [200, 400, 404, 501]);

    let get = named("getAsset");
    node.await_verified(&get.target);
    let etag = node.get(&get.target).header("etag");
    let conditions =
        [("range", "bytes=0-9"), ("if-none-match", &etag), ("if-match", "\"x\""), ("range", "bytes=5000-")];
    assert_eq!(conditions.map(|field| get.try_example(node.http, &[field])), [206, 304, 412, 416]);

    let [elsewhere, malformed] = [8, 9].map(|id| network.object(id, 10).0);
    network.place(8, &[0], &["5:5"]);
    network.squid.edit(|catalogue| catalogue.object(9).ipfs_hash = "0".into());
    let status = |target: &str| get.try_with(node.http, target, &[], "");
    assert_eq!(["/api/v1/assets/x", &asset(1), &elsewhere, &malformed].map(status), [400, 404, 421, 502]);
    network.squid.go_down();
    assert_eq!(status(&asset(2)), 503);
}
