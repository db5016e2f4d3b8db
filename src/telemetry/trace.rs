//! OpenTelemetry spans, exported by OTLP over HTTP.
//!
//! A trace travels as the `traceparent` field of a request's own headers, which already go from the
//! client through the owner to the origin. Without a tracer nothing reads that field.

use std::{collections::HashMap, fmt, sync::Arc, time::Duration};

pub use opentelemetry::trace::SpanKind;
use opentelemetry::{
    Context, KeyValue, Value,
    propagation::TextMapPropagator,
    trace::{Span as _, Status, Tracer as _, TracerProvider},
};
use opentelemetry_proto::{
    tonic::collector::trace::v1::ExportTraceServiceRequest, transform::trace::tonic::group_spans_by_resource_and_scope,
};
use opentelemetry_sdk::{
    Resource,
    error::OTelSdkResult,
    propagation::TraceContextPropagator,
    trace::{Sampler, SdkTracer, SdkTracerProvider, SpanData, SpanProcessor},
};
use prost::Message;

use super::{post::Poster, sink::Sink};
use crate::{
    config::{ConfigError, TraceSettings},
    object::{Headers, Request},
};

const PARENT: &str = "traceparent";
const LINGER: Duration = Duration::from_millis(500);

pub struct Tracer {
    tracer: SdkTracer,
    provider: SdkTracerProvider,
}

impl Tracer {
    pub fn start(settings: &TraceSettings, node: &str) -> Result<Option<Self>, ConfigError> {
        let Some(endpoint) = &settings.endpoint else { return Ok(None) };
        let unusable = |error| ConfigError::at("trace.ca_file", error);
        let url = format!("{}/v1/traces", endpoint.to_string().trim_end_matches("/v1/traces"));
        let headers = settings.headers.iter().map(|(name, value)| (name.clone(), value.expose().to_owned()));
        let headers = headers.chain([("content-type".into(), "application/x-protobuf".into())]).collect();
        let mut poster = Poster::new(url, settings.ca_file.as_deref(), headers).map_err(unusable)?;

        let facts = [
            ("service.name", "ringside"),
            ("service.version", env!("CARGO_PKG_VERSION")),
            ("service.instance.id", node),
        ];
        let resource = Resource::builder_empty()
            .with_attributes(facts.map(|(key, value)| KeyValue::new(key, value.to_owned())))
            .build();
        let export = move |spans: Vec<SpanData>| {
            let count = spans.len();
            let resource_spans = group_spans_by_resource_and_scope(spans, &(&resource).into());
            poster.post(ExportTraceServiceRequest { resource_spans }.encode_to_vec()).map_or(count, |_| 0)
        };
        let provider = SdkTracerProvider::builder()
            .with_sampler(Sampler::ParentBased(Box::new(Sampler::TraceIdRatioBased(settings.sample_ratio))))
            .with_span_processor(Queue(Sink::start("traces", LINGER, export).map_err(unusable)?))
            .build();
        Ok(Some(Self { tracer: provider.tracer("ringside"), provider }))
    }

    /// A client's request: it continues the client's trace, or begins one. `None` if it is not sampled.
    pub fn begin(&self, name: String, headers: &Headers) -> Option<Span> {
        let carrier: HashMap<_, _> =
            headers.get(PARENT).map(|parent| (PARENT.to_owned(), parent.to_owned())).into_iter().collect();
        let parent = TraceContextPropagator::new().extract_with_context(&Context::new(), &carrier);
        let span = self.tracer.span_builder(name).with_kind(SpanKind::Server).start_with_context(&self.tracer, &parent);
        span.is_recording().then_some(Span(Box::new(span)))
    }

    /// Begins a step of a request that is being traced, and makes it the parent of what the request causes.
    pub fn step(&self, name: &'static str, kind: SpanKind, request: &mut Arc<Request>) -> Option<Span> {
        let carrier = HashMap::from([(PARENT.to_owned(), request.headers.get(PARENT)?.to_owned())]);
        let parent = TraceContextPropagator::new().extract_with_context(&Context::new(), &carrier);
        let is_sampled = opentelemetry::trace::TraceContextExt::span(&parent).span_context().is_sampled();
        let start = || self.tracer.span_builder(name).with_kind(kind).start_with_context(&self.tracer, &parent);
        let span = Span(Box::new(is_sampled.then(start)?));
        *request = Arc::new(Request { headers: span.inject(&request.headers), ..Request::clone(request) });
        Some(span)
    }

    /// Blocks, briefly.
    pub fn flush(&self) {
        let _ = self.provider.force_flush();
    }
}

/// Ends when it is dropped.
pub struct Span(Box<opentelemetry_sdk::trace::Span>);

impl Span {
    pub fn set(&mut self, key: &'static str, value: impl Into<Value>) {
        self.0.set_attribute(KeyValue::new(key, value));
    }

    pub fn fail(&mut self, why: impl ToString) {
        self.0.set_status(Status::error(why.to_string()));
    }

    pub fn trace_id(&self) -> String {
        self.0.span_context().trace_id().to_string()
    }

    /// `headers`, naming this span as the parent of whatever they cause.
    pub fn inject(&self, headers: &Headers) -> Headers {
        let context = self.0.span_context();
        let parent = format!("00-{}-{}-01", context.trace_id(), context.span_id());
        headers.updated_by(&[(PARENT, parent)].into_iter().collect())
    }
}

/// The SDK's own batching drops spans without counting them.
struct Queue(Sink<SpanData>);

impl SpanProcessor for Queue {
    fn on_start(&self, _: &mut opentelemetry_sdk::trace::Span, _: &Context) {}

    fn on_end(&self, span: SpanData) {
        self.0.send(span);
    }

    fn force_flush(&self) -> OTelSdkResult {
        self.0.flush();
        Ok(())
    }

    fn shutdown_with_timeout(&self, _: Duration) -> OTelSdkResult {
        Ok(())
    }
}

impl fmt::Debug for Queue {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Queue")
    }
}
