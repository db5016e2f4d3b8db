use opentelemetry_proto::tonic::{
    collector::trace::v1::ExportTraceServiceRequest, common::v1::any_value::Value, trace::v1::Span,
};
use prost::Message;

use super::*;

const TRACE: &str = "4bf92f3577b34da6a3ce929d0e0e4736";
const FRONTEND: &str = "00f067aa0ba902b7";

/// Each span, with the name of the node that exported it.
fn spans(collector: &Server) -> Vec<(String, Span)> {
    let mut spans = Vec::new();
    for request in collector.requests() {
        assert_eq!([&*request.target, &request.header("content-type")], ["/v1/traces", "application/x-protobuf"]);
        for batch in ExportTraceServiceRequest::decode(&request.body[..]).unwrap().resource_spans {
            let instance =
                batch.resource.unwrap().attributes.into_iter().find(|fact| fact.key == "service.instance.id");
            let Some(Value::StringValue(node)) = instance.unwrap().value.unwrap().value else { panic!("no name") };
            spans.extend(batch.scope_spans.into_iter().flat_map(|scope| scope.spans).map(|span| (node.clone(), span)));
        }
    }
    spans
}

#[test]
fn one_trace_runs_from_the_frontend_through_two_nodes_to_the_origin() {
    let (origin, collector) = (Origin::start(), collector());
    let settings =
        format!("trace = {{ endpoint = '{}', sample_ratio = 0, headers.x-key = 'hunter2' }}", collector.url());
    let mut cluster = Cluster::start(3, &origin, &settings);
    let bytes = origin.file("/clip?token=hunter2", CHUNK);
    let [owner, _, relay] = cluster.roles("/clip?token=hunter2");
    cluster[relay]
        .request("GET", "/clip?token=hunter2", &[("traceparent", &format!("00-{TRACE}-{FRONTEND}-01"))])
        .has_body(&bytes);
    for unsampled in [&format!("00-{}-{FRONTEND}-00", "1".repeat(32)), "nonsense", ""] {
        cluster[relay].request("GET", "/clip?token=hunter2", &[("traceparent", unsampled)]).has_body(&bytes);
    }
    cluster.settle();
    cluster.iter_mut().for_each(|node| _ = node.stop());

    let (spans, seen_by_origin) = (spans(&collector), origin.requests()[0].header("traceparent"));
    assert!(
        spans.iter().all(|(_, span)| hex::encode(&span.trace_id) == TRACE && !format!("{span:?}").contains("hunter2"))
    );
    let (mut id, mut path) =
        (seen_by_origin.strip_prefix(&format!("00-{TRACE}-")).unwrap()[..16].to_owned(), Vec::new());
    while let Some((node, span)) = spans.iter().find(|(_, span)| hex::encode(&span.span_id) == id) {
        path.insert(0, (&**node, &*span.name));
        id = hex::encode(&span.parent_span_id);
    }
    let (owner, relay) = (&*cluster[owner].name, &*cluster[relay].name);
    assert_eq!(path, [(relay, "GET"), (relay, "ask owner"), (owner, "answer peer"), (owner, "fetch from origin")]);
    assert_eq!((&*id, &*collector.requests()[0].header("x-key")), (FRONTEND, "hunter2"));
}

#[test]
fn a_request_without_a_parent_begins_a_trace_that_the_access_log_names() {
    let (origin, collector) = (Origin::start(), collector());
    let mut node = Node::start(&origin, &format!("trace.endpoint = '{}'\nlog.access = 'access.log'", collector.url()));
    let bytes = origin.file("/clip", 10);
    let request_id = node.get("/clip").has_body(&bytes).header("x-request-id");
    let entry = std::fs::read_to_string(node.stop().path("access.log")).unwrap();
    let entry: serde_json::Value = serde_json::from_str(&entry).unwrap();
    let root = spans(&collector).into_iter().find(|(_, span)| span.parent_span_id.is_empty()).unwrap().1;
    assert!(
        entry["trace_id"] == hex::encode(root.trace_id) && entry["request_id"] == request_id && request_id.len() == 32,
        "{entry}"
    );
}
