//! Errors, in the shapes of Argus's operator API. Each has a `message`.

use actix_web::{HttpResponse, ResponseError, http::StatusCode};
use serde_json::json;

#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub(super) struct Refusal {
    status: StatusCode,
    message: String,
    /// The part of the request that is at fault.
    path: String,
}

impl Refusal {
    pub fn new(status: StatusCode, message: impl ToString) -> Self {
        Self { status, message: message.to_string(), path: String::new() }
    }

    pub fn bad_request(message: impl ToString) -> Self {
        Self::new(StatusCode::BAD_REQUEST, message)
    }

    pub fn at(self, path: impl Into<String>) -> Self {
        Self { path: path.into(), ..self }
    }
}

impl ResponseError for Refusal {
    fn error_response(&self) -> HttpResponse {
        let Self { status, message, path } = self;
        let mut response = HttpResponse::build(*status);
        if *status == StatusCode::UNAUTHORIZED {
            response.insert_header(("www-authenticate", "Bearer"));
        }
        response.json(match status.as_u16() {
            409 | 421 => json!({ "message": message }),
            500.. => json!({ "type": "exception", "message": message }),
            _ => json!({
                "type": "request_validation",
                "message": message,
                "errors": [{ "path": path, "message": message }],
            }),
        })
    }
}
