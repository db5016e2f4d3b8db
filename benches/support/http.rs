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

    fn length(&self) -> Result<usize> {
        Ok(self.field("content-length").ok_or("a reply has no length")?.parse()?)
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
        Ok(Self(BufReader::with_capacity(256 << 10, stream)))
    }

    pub fn get(&mut self, path: &str) -> Result<(MessageHead, Vec<u8>)> {
        self.send(&get_request(path, ""))
    }

    /// Fails unless the reply is a success.
    pub fn send(&mut self, request: &str) -> Result<(MessageHead, Vec<u8>)> {
        self.write(request)?;
        let head =
            self.head().map_err(|error| format!("{error} for {}", request.lines().next().unwrap_or_default()))?;
        let mut body = vec![0; head.length()?];
        self.0.read_exact(&mut body)?;
        Ok((head, body))
    }

    pub fn write(&mut self, request: &str) -> Result {
        Ok(self.0.get_mut().write_all(request.as_bytes())?)
    }

    /// Returns once the body's first byte is here too. Fails unless the reply is a success.
    pub fn head(&mut self) -> Result<MessageHead> {
        let head = MessageHead::read(&mut self.0)?;
        if !head.subject().starts_with('2') {
            return Err(format!("status {}", head.subject()).into());
        }
        if head.length()? > 0 {
            self.0.fill_buf()?;
        }
        Ok(head)
    }

    /// Compares the body as it arrives, which costs far less than keeping it.
    pub fn expect_body(&mut self, head: &MessageHead, mut expected: &[u8]) -> Result {
        if head.length()? != expected.len() {
            return Err(format!("a body of {} bytes in place of {}", head.length()?, expected.len()).into());
        }
        while !expected.is_empty() {
            let piece = self.0.fill_buf()?;
            let length = piece.len();
            if length == 0 {
                return Err("a body was cut short".into());
            }
            expected = expected.strip_prefix(piece).ok_or("wrong bytes")?;
            self.0.consume(length);
        }
        Ok(())
    }
}
