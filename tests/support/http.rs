//! An HTTP/1.1 client that hides nothing: it sends what it is given and reads only when asked.

use std::{
    io::{self, BufRead, BufReader, Read, Write},
    net::{SocketAddr, TcpStream},
};

use super::TIMEOUT;

pub type Fields<'a> = &'a [(&'a str, &'a str)];

/// A request's or reply's first line and its fields.
#[derive(Clone, Debug, Default)]
pub struct MessageHead {
    pub first_line: String,
    pub fields: Vec<(String, String)>,
}

impl MessageHead {
    pub fn read(stream: &mut impl BufRead) -> io::Result<Self> {
        let mut head = Self { first_line: line(stream)?, fields: Vec::new() };
        while let Some((name, value)) = line(stream)?.split_once(':') {
            head.fields.push((name.to_lowercase(), value.trim().to_owned()));
        }
        Ok(head)
    }

    /// All values of a field, joined; empty if it is absent.
    pub fn header(&self, name: &str) -> String {
        self.fields.iter().filter(|field| field.0 == name).map(|field| &*field.1).collect::<Vec<_>>().join(", ")
    }

    /// Reads the body that this head announces.
    pub fn read_body(&self, stream: &mut impl BufRead, body: &mut Vec<u8>) -> io::Result<()> {
        let mut append = |stream: &mut dyn Read, len: u64| match stream.take(len).read_to_end(body)? as u64 {
            read if read == len => Ok(()),
            _ => Err(io::Error::from(io::ErrorKind::UnexpectedEof)),
        };
        if self.header("transfer-encoding") != "chunked" {
            return append(stream, self.header("content-length").parse().unwrap_or(0));
        }
        loop {
            let len = u64::from_str_radix(&line(stream)?, 16).map_err(io::Error::other)?;
            append(stream, len)?;
            if line(stream)?.is_empty() && len == 0 {
                return Ok(());
            }
        }
    }
}

fn line(stream: &mut impl BufRead) -> io::Result<String> {
    let mut line = String::new();
    stream.read_line(&mut line)?;
    line.strip_suffix("\r\n").map(str::to_owned).ok_or_else(|| io::ErrorKind::UnexpectedEof.into())
}

pub struct Response<S = TcpStream> {
    pub status: u16,
    pub head: MessageHead,
    pub stream: BufReader<S>,
    taken: usize,
}

pub fn connect(address: SocketAddr) -> io::Result<TcpStream> {
    let stream = TcpStream::connect(address)?;
    stream.set_read_timeout(Some(TIMEOUT))?;
    stream.set_nodelay(true)?;
    Ok(stream)
}

pub fn send<S: Read + Write>(
    mut stream: S,
    method: &str,
    target: &str,
    fields: Fields,
    body: &[u8],
) -> io::Result<Response<S>> {
    let mut request = format!("{method} {target} HTTP/1.1\r\n");
    let host = fields.iter().all(|field| field.0 != "host").then_some(("host", "localhost"));
    let length = body.len().to_string();
    for (name, value) in
        fields.iter().copied().chain(host).chain((!body.is_empty()).then_some(("content-length", &*length)))
    {
        request += &format!("{name}: {value}\r\n");
    }
    stream.write_all(&[request.as_bytes(), b"\r\n", body].concat())?;
    Response::read(stream)
}

impl<S: Read> Response<S> {
    pub fn read(stream: S) -> io::Result<Self> {
        let mut stream = BufReader::new(stream);
        let head = MessageHead::read(&mut stream)?;
        let status = head
            .first_line
            .split(' ')
            .nth(1)
            .and_then(|status| status.parse().ok())
            .ok_or(io::ErrorKind::InvalidData)?;
        Ok(Self { status, head, stream, taken: 0 })
    }

    pub fn header(&self, name: &str) -> String {
        self.head.header(name)
    }

    /// The next bytes of a body that has a length.
    #[track_caller]
    pub fn take(&mut self, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        self.stream.read_exact(&mut bytes).unwrap();
        self.taken += len;
        bytes
    }

    /// The rest of the body, or an error if it breaks off.
    pub fn try_body(&mut self) -> io::Result<Vec<u8>> {
        let mut rest = self.head.clone();
        for (_, length) in rest.fields.iter_mut().filter(|field| field.0 == "content-length") {
            *length = (length.parse::<usize>().unwrap() - self.taken).to_string();
        }
        let mut body = Vec::new();
        rest.read_body(&mut self.stream, &mut body).map(|()| body)
    }

    #[track_caller]
    pub fn text(mut self) -> String {
        String::from_utf8(self.try_body().unwrap()).unwrap()
    }

    #[track_caller]
    pub fn json(self) -> serde_json::Value {
        let text = self.text();
        serde_json::from_str(&text).unwrap_or_else(|_| panic!("not JSON: {text:?}"))
    }

    /// Asserts that the rest of the body is `expected`, without printing megabytes if it is not.
    #[track_caller]
    pub fn has_body(mut self, expected: &[u8]) -> Self {
        let body = self.try_body().unwrap();
        let start = String::from_utf8_lossy(&body[..body.len().min(80)]);
        assert!(
            body == expected,
            "{} bytes differ from the {} expected: {:?} {start:?}",
            body.len(),
            expected.len(),
            self.head
        );
        self
    }
}
