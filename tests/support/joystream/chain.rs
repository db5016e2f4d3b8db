//! A chain node that tells its best block by JSON-RPC over WebSocket.

use std::{
    net::{SocketAddr, TcpListener, TcpStream},
    sync::{Arc, Mutex},
    thread,
};

use serde_json::{Value, json};
use tokio_tungstenite::tungstenite::{Message, accept};

use crate::support::free_port;

pub struct Chain {
    address: SocketAddr,
    /// None while it is down.
    head: Arc<Mutex<Option<u64>>>,
}

impl Chain {
    pub fn start(head: u64) -> Self {
        let listener = TcpListener::bind(("127.0.0.1", free_port())).unwrap();
        let chain = Self { address: listener.local_addr().unwrap(), head: Arc::new(Mutex::new(Some(head))) };
        let head = Arc::downgrade(&chain.head);
        thread::spawn(move || {
            for (stream, head) in listener.incoming().flatten().map_while(|stream| Some((stream, head.upgrade()?))) {
                thread::spawn(move || serve(stream, &head));
            }
        });
        chain
    }

    pub fn url(&self) -> String {
        format!("ws://{}", self.address)
    }

    pub fn set_head(&self, head: u64) {
        *self.head.lock().unwrap() = Some(head);
    }

    /// Closes each connection that asks something, until `set_head`.
    pub fn go_down(&self) {
        *self.head.lock().unwrap() = None;
    }
}

fn serve(stream: TcpStream, head: &Mutex<Option<u64>>) -> Option<()> {
    let mut socket = accept(stream).ok()?;
    loop {
        let Message::Text(text) = socket.read().ok()? else { continue };
        let (call, head): (Value, _) = (serde_json::from_str(&text).ok()?, (*head.lock().unwrap())?);
        let mut reply = match call["method"].as_str()? {
            "chain_getHeader" => json!({ "result": { "number": format!("{head:#x}"), "digest": { "logs": [] } } }),
            _ => json!({ "error": { "code": -32601, "message": "Method not found" } }),
        };
        (reply["jsonrpc"], reply["id"]) = ("2.0".into(), call["id"].clone());
        socket.send(Message::text(reply.to_string())).ok()?;
    }
}
