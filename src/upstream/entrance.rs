//! What lets this node into a site's origins: fixed secret fields, and a bucket's signature.

use std::{io, sync::Arc};

use futures_util::{FutureExt, future::BoxFuture};
use url::Url;

use super::{
    s3::Bucket,
    transport::{HttpRequest, HttpResponse, Transport, TransportError},
};
use crate::{
    config::{CommonSettings, PoolSettings, ReplySettings},
    object::Headers,
};

/// A transport that shows them only to the site's own origins, and not to where a redirect leads.
pub struct Entrance {
    inner: Arc<dyn Transport>,
    origins: Vec<url::Origin>,
    headers: Headers,
    bucket: Option<Arc<Bucket>>,
}

impl Entrance {
    pub fn over(
        inner: Arc<dyn Transport>,
        common: &CommonSettings,
        pool: &PoolSettings,
        replies: &ReplySettings,
    ) -> io::Result<Arc<dyn Transport>> {
        if pool.s3.is_none() && pool.origin_headers.is_empty() {
            return Ok(inner);
        }
        let bucket = pool.s3.as_ref().map(|s3| Bucket::new(inner.clone(), s3, common, replies)).transpose()?;
        let headers = pool.origin_headers.iter().map(|(name, value)| (name.to_ascii_lowercase(), value.expose()));
        let origins = pool.origins.iter().map(|url| url.0.origin()).collect();
        Ok(Arc::new(Self { inner, origins, headers: headers.collect(), bucket: bucket.map(Arc::new) }))
    }
}

impl Transport for Entrance {
    fn send(&self, request: HttpRequest) -> BoxFuture<'static, Result<HttpResponse, TransportError>> {
        if !Url::parse(&request.url).is_ok_and(|url| self.origins.contains(&url.origin())) {
            return self.inner.send(request);
        }
        match &self.bucket {
            None if request.method.eq_ignore_ascii_case("TRACE") => Box::pin(async {
                Err(TransportError::Invalid("its reply would repeat the site's secret fields".into()))
            }),
            Some(bucket) => bucket.clone().read(request, self.headers.clone()).boxed(),
            None => self.inner.send(HttpRequest { headers: request.headers.updated_by(&self.headers), ..request }),
        }
    }

    fn maintain(&self) -> BoxFuture<'_, ()> {
        async move {
            if let Some(bucket) = &self.bucket {
                bucket.keep_credentials().await;
            }
        }
        .boxed()
    }
}
