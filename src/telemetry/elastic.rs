//! Delivers log lines to Elasticsearch's bulk API.

use std::io;

use base64::{Engine, prelude::BASE64_STANDARD};
use serde_json::{Value, json};

use super::post::Poster;
use crate::config::{BaseUrl, ElasticLogSettings};

/// Takes lines of JSON.
pub fn deliverer(
    settings: &ElasticLogSettings,
    url: &BaseUrl,
    node: &str,
) -> io::Result<impl FnMut(Vec<Vec<u8>>) -> usize + use<>> {
    let mut headers = vec![("content-type".to_owned(), "application/x-ndjson".to_owned())];
    if let Some((username, password)) = settings.username.as_ref().zip(settings.password.as_ref()) {
        let credentials = BASE64_STANDARD.encode(format!("{username}:{}", password.expose()));
        headers.push(("authorization".into(), format!("Basic {credentials}")));
    }
    let mut poster = Poster::new(format!("{url}/_bulk"), settings.ca_file.as_deref(), headers)?;
    // `create` works for a data stream as well as for an index.
    let (action, node) = (json!({ "create": { "_index": settings.index } }), node.to_owned());
    Ok(move |lines: Vec<Vec<u8>>| {
        let documents = lines.iter().filter_map(|line| document(line, &node));
        let body: String = documents.map(|document| format!("{action}\n{document}\n")).collect();
        poster.post(body.into()).map_or(lines.len(), |reply| refused(&reply))
    })
}

fn document(line: &[u8], node: &str) -> Option<Value> {
    let mut fields: serde_json::Map<_, _> = serde_json::from_slice(line).ok()?;
    let time = fields.remove("timestamp")?;
    fields.extend([("@timestamp".into(), time), ("node".into(), node.into())]);
    Some(fields.into())
}

/// The reply is 200 even if it took none of them.
fn refused(reply: &[u8]) -> usize {
    let reply: Value = serde_json::from_slice(reply).unwrap_or_default();
    reply["items"].as_array().into_iter().flatten().filter(|item| !item["create"]["error"].is_null()).count()
}
