//! One `ringside serve` process.

use std::{
    fs::{self, File},
    net::{IpAddr, SocketAddr},
    path::{Path, PathBuf},
    process::{Child, Command, Output},
};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tempfile::TempDir;
use toml::Table;

use super::{Fields, Response, Server, connect, eventually, free_port, send};

pub const BINARY: &str = env!("CARGO_BIN_EXE_ringside");
pub const ADMIN_SECRET: &str = "the admin secret";

pub fn ringside(arguments: &[&str]) -> Output {
    Command::new(BINARY).args(arguments).output().unwrap()
}

pub struct Node {
    pub name: String,
    pub http: SocketAddr,
    pub admin: SocketAddr,
    pub peer: SocketAddr,
    pub binary: String,
    /// A command that the node is run under.
    pub launcher: Vec<String>,
    settings: Table,
    process: Option<Child>,
    directory: TempDir,
}

impl Node {
    /// A running cluster of one, with the site `media` in front of `origin`.
    pub fn start(origin: &Server, settings: &str) -> Self {
        let mut node = Self::new("a", [127, 0, 0, 1].into(), &origin.url());
        node.configure(settings).run();
        node
    }

    pub fn new(name: &str, ip: IpAddr, origin: &str) -> Self {
        let [http, admin, peer] = [(); 3].map(|()| SocketAddr::new(ip, free_port()));
        let directory = tempfile::tempdir().unwrap();
        let mut node = Self {
            name: name.into(),
            http,
            admin,
            peer,
            binary: BINARY.into(),
            launcher: Vec::new(),
            settings: Table::new(),
            process: None,
            directory,
        };
        node.configure(&format!(
            "node = {{ name = '{name}', data_dir = 'data', workers = 2, drain_timeout = '5s' }}
             http.listen = ['{http}']
             admin = {{ listen = '{admin}', secret = '{ADMIN_SECRET}' }}
             zones.default = {{ size = '1GiB', chunk_size = '64KiB' }}
             sites.media = {{ kind = 'http', origins = ['{origin}'], origin_timeout = '2m' }}
             log.level = 'debug'"
        ));
        node
    }

    /// Merges TOML into the node's config file.
    pub fn configure(&mut self, settings: &str) -> &mut Self {
        merge(&mut self.settings, settings.parse().unwrap());
        fs::write(self.config(), self.settings.to_string()).unwrap();
        self
    }

    pub fn unconfigure(&mut self, section: &str, key: &str) -> &mut Self {
        self.settings[section].as_table_mut().unwrap().remove(key);
        self.configure("")
    }

    pub fn unconfigure_site(&mut self, site: &str, key: &str) -> &mut Self {
        self.settings["sites"][site].as_table_mut().unwrap().remove(key);
        self.configure("")
    }

    pub fn path(&self, relative: &str) -> PathBuf {
        self.directory.path().join(relative)
    }

    pub fn config(&self) -> String {
        self.path("node.toml").to_str().unwrap().into()
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.path("log")).unwrap_or_default()
    }

    /// Starts the process, and waits for nothing.
    pub fn launch(&mut self) -> &mut Self {
        let log = File::options().create(true).append(true).open(self.path("log")).unwrap();
        let config = self.config();
        let mut words = self.launcher.iter().map(String::as_str).chain([&self.binary, "serve", "--config", &config]);
        let mut command = Command::new(words.next().unwrap());
        // A test that wants instance metadata points it at a mock, through `launcher`.
        self.process = Some(command.args(words).env("AWS_EC2_METADATA_DISABLED", "true").stderr(log).spawn().unwrap());
        self
    }

    /// Starts the process, and waits only until it accepts connections.
    pub fn spawn(&mut self) -> &mut Self {
        let admin = self.launch().admin;
        eventually("the node listens", || connect(admin).is_ok() || self.has_exited());
        assert!(!self.has_exited(), "the node did not start");
        self
    }

    pub fn run(&mut self) -> &mut Self {
        self.spawn().await_ready();
        self
    }

    pub fn await_ready(&self) {
        eventually("the node is ready", || self.admin_get("/readyz").status == 200);
    }

    pub fn pid(&self) -> u32 {
        self.process.as_ref().unwrap().id()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(self.process.as_ref().unwrap()), signal).unwrap();
    }

    /// Returns once every thread has stopped.
    pub fn freeze(&self) {
        self.signal(Signal::STOP);
        rustix::process::waitpid(
            Some(Pid::from_child(self.process.as_ref().unwrap())),
            rustix::process::WaitOptions::UNTRACED,
        )
        .unwrap();
    }

    pub fn kill(&mut self) -> &mut Self {
        if let Some(mut process) = self.process.take() {
            let _ = (process.kill(), process.wait());
        }
        self
    }

    pub fn stop(&mut self) -> &mut Self {
        self.signal(Signal::TERM);
        self.await_exit()
    }

    pub fn has_exited(&mut self) -> bool {
        self.process.as_mut().is_none_or(|process| process.try_wait().unwrap().is_some())
    }

    pub fn await_exit(&mut self) -> &mut Self {
        assert!(self.process.take().unwrap().wait().unwrap().success());
        self
    }

    /// Sends SIGHUP, and waits for the verdict.
    pub fn reload(&self) {
        let verdicts = || self.log().matches("reloaded").count();
        let before = verdicts();
        self.signal(Signal::HUP);
        eventually("the node has reloaded", || verdicts() > before);
    }

    #[track_caller]
    pub fn request(&self, method: &str, target: &str, fields: Fields) -> Response {
        send(connect(self.http).unwrap(), method, target, fields, b"").unwrap()
    }

    #[track_caller]
    pub fn get(&self, target: &str) -> Response {
        self.request("GET", target, &[])
    }

    /// Reads each of the files, and checks its bytes.
    #[track_caller]
    pub fn read_all(&self, files: &[(String, Vec<u8>)]) {
        for (path, bytes) in files {
            self.get(path).has_body(bytes);
        }
    }

    #[track_caller]
    pub fn get_range(&self, target: &str, range: &str) -> Response {
        self.request("GET", target, &[("range", &format!("bytes={range}"))])
    }

    #[track_caller]
    pub fn admin_get(&self, route: &str) -> Response {
        send(connect(self.admin).unwrap(), "GET", route, &[], b"").unwrap()
    }

    pub fn json(&self, route: &str) -> Value {
        serde_json::from_str(&self.admin_get(route).text()).unwrap()
    }

    /// `what` is `path` or `prefix`. Returns the names that applied it and those that are pending.
    pub fn purge(&self, what: &str, path: &str) -> [Vec<String>; 2] {
        self.purge_in("media", what, path)
    }

    pub fn purge_in(&self, site: &str, what: &str, path: &str) -> [Vec<String>; 2] {
        self.order_purge(serde_json::json!({ "site": site, what: path }))
    }

    pub fn order_purge(&self, order: Value) -> [Vec<String>; 2] {
        let order = order.to_string();
        let token = format!("Bearer {ADMIN_SECRET}");
        let reply =
            send(connect(self.admin).unwrap(), "POST", "/api/v1/purge", &[("authorization", &token)], order.as_bytes());
        let report: Value = serde_json::from_str(&reply.unwrap().text()).unwrap();
        ["applied", "pending"].map(|list| serde_json::from_value(report[list].clone()).unwrap())
    }

    /// The sum of the series whose name and labels begin with `series`.
    #[track_caller]
    pub fn metric(&self, series: &str) -> usize {
        let text = self.admin_get("/metrics").text();
        let lines = text.lines().filter(|line| line.starts_with(&format!("ringside_{series}")));
        lines
            .map(|line| line.rsplit(' ').next().unwrap().parse::<usize>().unwrap())
            .reduce(|a, b| a + b)
            .expect("no such metric")
    }

    #[track_caller]
    pub fn await_metric(&self, series: &str, value: usize) {
        let mut last = None;
        eventually(&format!("{series} is {value} on {}", self.name), || {
            let now = self.metric(series);
            if last.replace(now) != Some(now) && now != value {
                println!("{series} is {now} on {}", self.name);
            }
            now == value
        });
    }

    /// What this node says of the member `name`; null if it knows none.
    pub fn member(&self, name: &str) -> Value {
        let members = self.json("/api/v1/cluster")["members"].take();
        members.as_array().unwrap().iter().find(|member| member["name"] == name).cloned().unwrap_or_default()
    }

    #[track_caller]
    pub fn await_state(&self, name: &str, state: &str) {
        eventually(&format!("{} finds {name} {state}", self.name), || self.member(name)["state"] == state);
    }

    #[track_caller]
    pub fn await_problem(&self, words: &str) {
        eventually(&format!("{} reports {words:?}", self.name), || {
            self.json("/api/v1/cluster")["problems"].to_string().contains(words)
        });
        assert!(self.log().contains(words));
    }

    pub fn owners(&self, path: &str) -> Vec<String> {
        let site = self.settings["sites"].as_table().unwrap();
        let site = if site.contains_key("media") { "media" } else { site.keys().next().unwrap() };
        serde_json::from_value(self.json(&format!("/api/v1/locate?site={site}&path={path}"))["owners"].take()).unwrap()
    }

    /// In the order in which they were made.
    pub fn chunk_files(&self) -> Vec<PathBuf> {
        self.zone_files("chunk")
    }

    pub fn segments(&self) -> Vec<PathBuf> {
        self.zone_files("segment")
    }

    fn zone_files(&self, kind: &str) -> Vec<PathBuf> {
        let mut files = files_under(&self.path("data/zones"));
        files.retain(|file| file.extension().is_some_and(|extension| extension == kind));
        files.sort_by_key(|file| file.file_name().map(ToOwned::to_owned));
        files
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        let log = self.kill().log();
        if std::thread::panicking() {
            let lines: Vec<_> = log.lines().collect();
            eprintln!("--- node {}\n{}", self.name, lines[lines.len().saturating_sub(25)..].join("\n"));
        } else {
            assert!(!log.contains("panicked"), "{log}");
        }
    }
}

pub fn files_under(directory: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(directory).into_iter().flatten().flatten().map(|entry| entry.path());
    entries.flat_map(|path| if path.is_dir() { files_under(&path) } else { vec![path] }).collect()
}

fn merge(base: &mut Table, changes: Table) {
    for (key, value) in changes {
        match (base.get_mut(&key), value) {
            (Some(toml::Value::Table(inner)), toml::Value::Table(changes)) => merge(inner, changes),
            (_, value) => drop(base.insert(key, value)),
        }
    }
}
