//! Just enough of an HTTP/1.1 client to warm a cache and check its answers.

use std::{
    io::{self, BufRead, BufReader, Read, Write},
    net::{SocketAddr, TcpStream},
    time::Duration,
};

use super::Result;

/// The first line and the fields of a request or a reply.
pub struct MessageHead(Vec<String>);

impl MessageHead {
    pub fn read(stream: &mut impl BufRead) -> io::Result<Self> {
        let lines = stream.lines().take_while(|line| !line.as_ref().is_ok_and(String::is_empty));
        let lines = lines.collect::<io::Result<Vec<_>>>()?;
        if lines.is_empty() { Err(io::ErrorKind::UnexpectedEof.into()) } else { Ok(Self(lines)) }
    }

    /// A request's path or a reply's status.
    pub fn subject(&self) -> &str {
        self.0[0].split(' ').nth(1).unwrap_or_default()
    }

    pub fn field(&self, name: &str) -> Option<&str> {
        let mut fields = self.0[1..].iter().filter_map(|line| line.split_once(':'));
        fields.find(|field| field.0.eq_ignore_ascii_case(name)).map(|field| field.1.trim())
    }
}

/// `fields` is whole lines.
pub fn get_request(path: &str, fields: &str) -> String {
    format!("GET {path} HTTP/1.1\r\nHost: localhost\r\n{fields}\r\n")
}

pub struct Connection(BufReader<TcpStream>);

impl Connection {
    pub fn open(address: SocketAddr) -> Result<Self> {
        let stream = TcpStream::connect(address)?;
        stream.set_read_timeout(Some(Duration::from_secs(60)))?;
        Ok(Self(BufReader::new(stream)))
    }

    pub fn get(&mut self, path: &str) -> Result<(MessageHead, Vec<u8>)> {
        self.send(&get_request(path, ""))
    }

    /// Fails unless the reply is a success.
    pub fn send(&mut self, request: &str) -> Result<(MessageHead, Vec<u8>)> {
        self.0.get_mut().write_all(request.as_bytes())?;
        let head = MessageHead::read(&mut self.0)?;
        if !head.subject().starts_with('2') {
            return Err(format!("status {} for {}", head.subject(), request.lines().next().unwrap_or_default()).into());
        }
        let mut body = vec![0; head.field("content-length").ok_or("a reply has no length")?.parse()?];
        self.0.read_exact(&mut body)?;
        Ok((head, body))
    }
}
