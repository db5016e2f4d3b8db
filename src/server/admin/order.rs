//! A request that needs a token.

use actix_web::{
    FromRequest, HttpMessage, HttpRequest,
    dev::Payload,
    http::StatusCode,
    web::{self, Data},
};
use futures_util::future::LocalBoxFuture;
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::{
    Admin, Refusal,
    token::{self, Grant},
};

/// A handler that takes one is reached only with a valid token. The body is read after that is checked.
pub(super) struct Order<const MAX_BODY: usize = { 64 << 10 }> {
    grant: Grant,
    body: web::Bytes,
    is_labelled_json: bool,
}

impl<const MAX_BODY: usize> FromRequest for Order<MAX_BODY> {
    type Error = Refusal;
    type Future = LocalBoxFuture<'static, Result<Self, Refusal>>;

    fn from_request(request: &HttpRequest, payload: &mut Payload) -> Self::Future {
        let (request, mut payload) = (request.clone(), payload.take());
        Box::pin(async move {
            let grant = grant(&request).map_err(unauthorized)?;
            let broken = |error| Refusal::bad_request(format!("cannot read the body: {error}")).at(".body");
            let too_large = |_| {
                Refusal::new(
                    StatusCode::PAYLOAD_TOO_LARGE,
                    format!("the body is larger than {}", crate::config::Size(MAX_BODY as u64)),
                )
                .at(".body")
            };
            let payload = web::Payload::from_request(&request, &mut payload).await.map_err(broken)?;
            let body = payload.to_bytes_limited(MAX_BODY).await.map_err(too_large)?.map_err(broken)?;
            Ok(Self { grant, body, is_labelled_json: request.content_type().eq_ignore_ascii_case("application/json") })
        })
    }
}

impl<const MAX_BODY: usize> Order<MAX_BODY> {
    /// A body that is a list, as any editor may have saved it.
    pub fn text(self) -> Result<String, Refusal> {
        if matches!(&self.grant, Grant::Only(signed) if *signed != token::digest_of(&self.body)) {
            return Err(unauthorized("the token was made for another body".into()));
        }
        crate::text::decode(&self.body).map_err(|error| Refusal::bad_request(error).at(".body"))
    }

    /// The body, which must be the one that the token was made for. None counts as `{}`.
    pub fn json<T: DeserializeOwned>(self) -> Result<T, Refusal> {
        let bad = |error: &dyn std::fmt::Display| Refusal::bad_request(format!("bad JSON body: {error}"));
        let text = if self.body.is_empty() { &b"{}"[..] } else { &self.body };
        let body: Value = serde_json::from_slice(text).map_err(|error| bad(&error).at(".body"))?;
        if matches!(&self.grant, Grant::Only(signed) if *signed != body) {
            return Err(unauthorized("the token was made for another body".into()));
        }
        if !body.is_object() {
            return Err(bad(&"expected an object").at(".body"));
        }
        serde_path_to_error::deserialize(body)
            .map_err(|error| bad(&error).at(format!(".body.{}", error.path()).trim_end_matches('.')))
    }

    /// As [`json`](Self::json), for routes on which Argus insists on the content type.
    pub fn labelled_json<T: DeserializeOwned>(self) -> Result<T, Refusal> {
        if !self.is_labelled_json {
            let refusal = Refusal::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, "expected Content-Type: application/json");
            return Err(refusal.at(".headers.content-type"));
        }
        self.json()
    }

    /// For a route that has no use for a body.
    pub fn confirm(self) -> Result<(), Refusal> {
        self.json::<Value>().map(drop)
    }
}

fn grant(request: &HttpRequest) -> Result<Grant, String> {
    let admin = request.app_data::<Data<Admin>>().ok_or("the node has no admin secret")?;
    let field = request.headers().get("authorization").and_then(|field| str::from_utf8(field.as_bytes()).ok());
    let bearer =
        field.and_then(|field| field.split_once(' ')).filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"));
    let (_, token) = bearer.ok_or("expected Authorization: Bearer <admin secret, or a JWT signed with it>")?;
    let url = request.uri().path_and_query().map_or("", |url| url.as_str());
    token::verify(&admin.secret, token.trim(), url, jsonwebtoken::get_current_timestamp())
}

fn unauthorized(reason: String) -> Refusal {
    Refusal::new(StatusCode::UNAUTHORIZED, reason).at(".headers.authorization")
}
