//! Asks a Joystream node for its best block, by JSON-RPC over a WebSocket.

use std::{io, sync::Arc, time::Duration};

use futures_util::{SinkExt, TryStreamExt};
use serde_json::{Value, json};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::TcpStream,
};
use tokio_tungstenite::tungstenite::{Message, protocol::WebSocketConfig};

use crate::{
    config::{CommonSettings, JoystreamSettings},
    tls::client_config,
};

const MAX_MESSAGE: usize = 1 << 20;

/// `None` if the site names no chain, or it does not answer.
pub async fn head(common: &CommonSettings, settings: &JoystreamSettings, timeout: Duration) -> Option<u64> {
    let answer = tokio::time::timeout(timeout, connect(settings.chain.as_ref()?, common)).await.ok()?;
    answer.inspect_err(|error| tracing::debug!("cannot read the chain's head: {error}")).ok()
}

async fn connect(url: &str, settings: &CommonSettings) -> io::Result<u64> {
    let url = url::Url::parse(url).map_err(io::Error::other)?;
    let host = url.host_str().unwrap_or("").trim_matches(['[', ']']);
    let stream = TcpStream::connect((host, url.port_or_known_default().unwrap_or(0))).await?;
    if url.scheme() == "ws" {
        return ask(url.as_str(), stream).await;
    }
    let tls = tokio_rustls::TlsConnector::from(Arc::new(client_config(settings.origin_ca_file.as_deref(), true)?));
    ask(url.as_str(), tls.connect(host.to_owned().try_into().map_err(io::Error::other)?, stream).await?).await
}

async fn ask(url: &str, stream: impl AsyncRead + AsyncWrite + Unpin) -> io::Result<u64> {
    let limits = WebSocketConfig::default().max_message_size(Some(MAX_MESSAGE)).max_frame_size(Some(MAX_MESSAGE));
    let (mut socket, _) =
        tokio_tungstenite::client_async_with_config(url, stream, Some(limits)).await.map_err(io::Error::other)?;
    let call = json!({ "jsonrpc": "2.0", "id": 1, "method": "chain_getHeader", "params": [] });
    socket.send(Message::text(call.to_string())).await.map_err(io::Error::other)?;
    while let Some(message) = socket.try_next().await.map_err(io::Error::other)? {
        let reply: Value = serde_json::from_slice(&message.into_data()).unwrap_or_default();
        if let Some(number) = reply["result"]["number"].as_str() {
            let _ = socket.close(None).await;
            return u64::from_str_radix(number.trim_start_matches("0x"), 16).map_err(io::Error::other);
        }
    }
    Err(io::ErrorKind::UnexpectedEof.into())
}
