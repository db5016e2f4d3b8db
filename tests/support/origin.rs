//! An origin that serves files properly until a script makes it count, pause, cut or lie.

use std::{
    collections::HashMap,
    io::{self, BufReader, Read, Write},
    net::{IpAddr, SocketAddr, TcpListener, TcpStream},
    ops::Deref,
    rc::Rc,
    sync::{
        Arc, Condvar, Mutex,
        atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst},
    },
    thread,
};

use super::{Held, MessageHead, TIMEOUT, eventually, free_port, pattern, share_of_machine};

pub const LAST_MODIFIED: &str = "Tue, 14 Nov 2023 00:00:00 GMT";

/// Holds up whoever reaches it until it is opened.
#[derive(Clone, Default)]
pub struct Gate(Arc<(Mutex<bool>, Condvar, AtomicUsize)>);

impl Gate {
    pub fn open(&self) {
        *self.0.0.lock().unwrap() = true;
        self.0.1.notify_all();
    }

    pub fn pass(&self) {
        self.0.2.fetch_add(1, SeqCst);
        drop(self.0.1.wait_timeout_while(self.0.0.lock().unwrap(), TIMEOUT * 2, |open| !*open).unwrap());
    }

    #[track_caller]
    pub fn await_arrivals(&self, count: usize) {
        eventually("the origin reaches the gate", || self.0.2.load(SeqCst) >= count);
    }
}

#[derive(Clone, Debug)]
pub struct Request {
    pub method: String,
    pub target: String,
    pub head: MessageHead,
    pub body: Vec<u8>,
    /// How many requests came before it.
    pub number: usize,
}

impl Request {
    pub fn header(&self, name: &str) -> String {
        self.head.header(name)
    }
}

#[derive(Default)]
pub struct Reply {
    pub status: u16,
    pub fields: Vec<(String, String)>,
    pub body: Vec<u8>,
    /// The offset of the body within the file.
    pub start: usize,
    pub chunked: bool,
    /// Both count bytes of the body.
    pub pause: Option<(usize, Gate)>,
    pub cut_after: Option<usize>,
    file: Option<Arc<Vec<u8>>>,
}

impl Reply {
    pub fn set(&mut self, name: &str, value: impl ToString) -> &mut Self {
        self.unset(name).fields.push((name.into(), value.to_string()));
        self
    }

    /// Empty if it is absent.
    pub fn get(&self, name: &str) -> String {
        self.fields.iter().find(|field| field.0 == name).map(|field| field.1.clone()).unwrap_or_default()
    }

    pub fn unset(&mut self, name: &str) -> &mut Self {
        self.fields.retain(|field| field.0 != name);
        self
    }

    pub fn replace(&mut self, status: u16, body: impl Into<Vec<u8>>) -> &mut Self {
        (self.status, self.body, self.start) = (status, body.into(), 0);
        self.unset("content-range")
    }

    pub fn ignore_range(&mut self) -> &mut Self {
        match self.file.clone().filter(|_| matches!(self.status, 206 | 416)) {
            Some(file) => self.replace(200, &file[..]),
            None => self,
        }
    }

    /// Answers as for a file of these bytes, which need not be kept. `range` is the request's.
    pub fn serve(&mut self, bytes: &[u8], range: &str) -> &mut Self {
        self.file = Some(Arc::new(bytes.to_vec()));
        self.set("etag", "\"1\"").set("cache-control", "max-age=3600");
        match range.strip_prefix("bytes=").and_then(|range| range.split_once('-')) {
            Some((first, last)) => self.answer_range(first.parse().unwrap(), last.parse::<usize>().unwrap() + 1),
            None => self.replace(200, bytes),
        }
    }

    pub fn answer_range(&mut self, start: usize, end: usize) -> &mut Self {
        let file = self.file.clone().unwrap();
        let end = end.min(file.len());
        self.replace(206, &file[start..end]).start = start;
        self.set("content-range", format!("bytes {start}-{}/{}", end - 1, file.len()))
    }
}

/// Its bytes and its ETag.
type File = (Arc<Vec<u8>>, String);
type Script = Arc<dyn Fn(&Request, &mut Reply) + Send + Sync>;

pub struct Server {
    pub address: SocketAddr,
    files: Mutex<HashMap<String, File>>,
    script: Mutex<Option<Script>>,
    requests: Mutex<Vec<Request>>,
    bytes_sent: AtomicUsize,
    connections: Mutex<Vec<TcpStream>>,
    stopped: AtomicBool,
    is_down: AtomicBool,
}

pub struct Origin {
    server: Arc<Server>,
    acceptor: Option<thread::JoinHandle<()>>,
    _machine: Rc<dyn Held>,
}

impl Origin {
    pub fn start() -> Self {
        Self::start_on([127, 0, 0, 1].into(), None)
    }

    pub fn start_on(ip: IpAddr, tls: Option<Arc<rustls::ServerConfig>>) -> Self {
        let _machine = share_of_machine();
        let listener = TcpListener::bind((ip, free_port())).unwrap();
        socket2::SockRef::from(&listener).listen(4096).unwrap();
        let server = Arc::new(Server {
            address: listener.local_addr().unwrap(),
            files: Mutex::default(),
            script: Mutex::default(),
            requests: Mutex::default(),
            bytes_sent: AtomicUsize::new(0),
            connections: Mutex::default(),
            stopped: AtomicBool::new(false),
            is_down: AtomicBool::new(false),
        });
        let shared = server.clone();
        let acceptor = thread::spawn(move || {
            for stream in listener.incoming().flatten().take_while(|_| !shared.stopped.load(SeqCst)) {
                if shared.is_down.load(SeqCst) {
                    continue;
                }
                stream.set_nodelay(true).unwrap();
                shared.connections.lock().unwrap().push(stream.try_clone().unwrap());
                let (server, tls) = (shared.clone(), tls.clone());
                thread::spawn(move || {
                    let _ = match tls {
                        Some(tls) => {
                            server.serve(rustls::StreamOwned::new(rustls::ServerConnection::new(tls).unwrap(), &stream))
                        }
                        None => server.serve(&stream),
                    };
                    stream.shutdown(std::net::Shutdown::Both)
                });
            }
        });
        Self { server, acceptor: Some(acceptor), _machine }
    }
}

impl Deref for Origin {
    type Target = Server;

    fn deref(&self) -> &Server {
        &self.server
    }
}

/// Closes every connection, and refuses new ones.
impl Drop for Origin {
    fn drop(&mut self) {
        self.stopped.store(true, SeqCst);
        let _ = TcpStream::connect(self.address);
        let _ = self.acceptor.take().map(thread::JoinHandle::join);
        self.go_down();
    }
}

impl Server {
    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    /// Serves `bytes` at `target`, fresh for an hour, with an ETag made from them.
    pub fn put(&self, target: &str, bytes: &[u8]) {
        let etag = format!("\"{:.16}\"", blake3::hash(bytes).to_hex());
        self.files.lock().unwrap().insert(target.into(), (Arc::new(bytes.to_vec()), etag));
    }

    /// Serves new bytes of this length at `target`, and returns them.
    pub fn file(&self, target: &str, len: usize) -> Vec<u8> {
        static SEED: AtomicUsize = AtomicUsize::new(0);
        let bytes = pattern(SEED.fetch_add(1, SeqCst) as u64, len);
        self.put(target, &bytes);
        bytes
    }

    /// `count` files, as their paths and bytes.
    pub fn files(&self, count: usize, len: usize) -> Vec<(String, Vec<u8>)> {
        (0..count).map(|n| format!("/files/{n}")).map(|path| (path.clone(), self.file(&path, len))).collect()
    }

    /// Lets `script` change each reply before it is sent.
    pub fn script(&self, script: impl Fn(&Request, &mut Reply) + Send + Sync + 'static) {
        *self.script.lock().unwrap() = Some(Arc::new(script));
    }

    /// Pauses every reply that covers `offset` of its file just before that byte.
    pub fn pause_at(&self, offset: usize) -> Gate {
        let gate = Gate::default();
        let shared = gate.clone();
        self.script(move |_, reply| reply.pause = offset.checked_sub(reply.start).map(|at| (at, shared.clone())));
        gate
    }

    /// Closes every connection, and each new one unanswered, until it comes back.
    pub fn go_down(&self) {
        self.is_down.store(true, SeqCst);
        self.connections.lock().unwrap().iter().for_each(|stream| drop(stream.shutdown(std::net::Shutdown::Both)));
    }

    pub fn come_back(&self) {
        self.is_down.store(false, SeqCst);
    }

    pub fn requests(&self) -> Vec<Request> {
        self.requests.lock().unwrap().clone()
    }

    pub fn bytes_sent(&self) -> usize {
        self.bytes_sent.load(SeqCst)
    }

    pub fn connections(&self) -> usize {
        self.connections.lock().unwrap().len()
    }

    fn serve(&self, stream: impl Read + Write) -> io::Result<()> {
        let mut stream = BufReader::new(stream);
        loop {
            let (head, mut body) = (MessageHead::read(&mut stream)?, Vec::new());
            head.read_body(&mut stream, &mut body)?;
            let mut words = head.first_line.split(' ').map(str::to_owned);
            let (method, target) = (words.next().unwrap(), words.next().unwrap());
            let request = {
                let mut requests = self.requests.lock().unwrap();
                let request = Request { method, target, head, body, number: requests.len() };
                requests.push(request.clone());
                request
            };
            let mut reply = self.proper_reply(&request);
            let script = self.script.lock().unwrap().clone();
            script.inspect(|script| script(&request, &mut reply));
            self.send(stream.get_mut(), &reply, request.method == "HEAD" || reply.status == 304)?;
        }
    }

    fn proper_reply(&self, request: &Request) -> Reply {
        let Some((file, etag)) = self.files.lock().unwrap().get(&request.target).cloned() else {
            return Reply { status: 404, body: b"no such file".into(), ..Reply::default() };
        };
        let mut reply = Reply { file: Some(file.clone()), ..Reply::default() };
        reply
            .set("etag", &etag)
            .set("last-modified", LAST_MODIFIED)
            .set("cache-control", "max-age=3600")
            .set("content-type", "video/mp4");
        let range = request.header("range");
        match range.strip_prefix("bytes=").and_then(|range| range.split_once('-')).filter(|_| request.method == "GET") {
            _ if request.header("if-none-match") == etag => reply.replace(304, ""),
            _ if range.contains(',') => reply.replace(200, &file[..]),
            None => reply.replace(200, &file[..]),
            Some(("", _)) if file.is_empty() => reply.replace(416, ""),
            Some(("", count)) => reply.answer_range(file.len().saturating_sub(count.parse().unwrap()), file.len()),
            Some((first, _)) if first.parse::<usize>().unwrap() >= file.len() => reply.replace(416, ""),
            Some((first, last)) => {
                reply.answer_range(first.parse().unwrap(), last.parse().map_or(file.len(), |last: usize| last + 1))
            }
        };
        reply
    }

    fn send(&self, stream: &mut impl Write, reply: &Reply, is_bodiless: bool) -> io::Result<()> {
        let framing = if reply.chunked {
            "transfer-encoding: chunked".into()
        } else {
            format!("content-length: {}", reply.body.len())
        };
        let fields: String = reply.fields.iter().map(|(name, value)| format!("{name}: {value}\r\n")).collect();
        stream.write_all(format!("HTTP/1.1 {} Scripted\r\n{fields}{framing}\r\n\r\n", reply.status).as_bytes())?;
        let mut sent = 0;
        while sent < reply.body.len() && !is_bodiless {
            reply.pause.iter().filter(|pause| pause.0 == sent).for_each(|pause| pause.1.pass());
            if reply.cut_after == Some(sent) {
                return Err(io::ErrorKind::ConnectionAborted.into());
            }
            let stops = reply.pause.iter().map(|pause| pause.0).chain(reply.cut_after).filter(|&stop| stop > sent);
            let piece = &reply.body[sent..stops.fold(reply.body.len().min(sent + 50_000), usize::min)];
            self.bytes_sent.fetch_add(piece.len(), SeqCst);
            match reply.chunked {
                true => stream.write_all(&[format!("{:x}\r\n", piece.len()).as_bytes(), piece, b"\r\n"].concat())?,
                false => stream.write_all(piece)?,
            }
            sent += piece.len();
        }
        if reply.chunked && !is_bodiless {
            stream.write_all(b"0\r\n\r\n")?;
        }
        stream.flush()
    }
}
