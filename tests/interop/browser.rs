//! Headless Chromium, driven through WebDriver. It can reach nothing but 127.0.0.1.

use std::{
    io,
    net::SocketAddr,
    os::unix::process::CommandExt,
    process::{Child, Command, Stdio},
};

use rustix::process::{Pid, Signal, kill_process_group};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::support::{TIMEOUT, connect, eventually, free_port, send};

const FLAGS: [&str; 11] = [
    "--headless",
    // The sandbox refuses to start as root, as in CI; the pages are the tests' own.
    "--no-sandbox",
    "--disable-gpu",
    "--disable-dev-shm-usage",
    "--window-size=1280,900",
    "--autoplay-policy=no-user-gesture-required",
    "--remote-debugging-pipe",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    "--no-proxy-server",
    "--disable-background-networking",
    "--disable-component-update",
];
const BLOCK_ALL_DOWNLOADS: u8 = 3;

pub struct Browser {
    driver: Child,
    address: SocketAddr,
    session: String,
    _home: TempDir,
}

impl Browser {
    pub fn start() -> Self {
        let (address, home) = (SocketAddr::from(([127, 0, 0, 1], free_port())), tempfile::tempdir().unwrap());
        let driver = Command::new("chromedriver")
            .arg(format!("--port={}", address.port()))
            .envs([("HOME", home.path()), ("TMPDIR", home.path())])
            .stdout(Stdio::null())
            .process_group(0)
            .spawn()
            .expect("chromedriver is needed");
        let mut browser = Self { driver, address, session: "/session".into(), _home: home };
        eventually("chromedriver listens", || connect(address).is_ok());
        let wait = TIMEOUT.as_millis() as u64 * 3 / 4;
        let capabilities = json!({
            "goog:chromeOptions": { "args": FLAGS, "prefs": { "download_restrictions": BLOCK_ALL_DOWNLOADS } },
            "timeouts": { "script": wait, "pageLoad": wait },
        });
        let session = browser.command("POST", "", Some(json!({ "capabilities": { "alwaysMatch": capabilities } })));
        browser.session = format!("/session/{}", session["sessionId"].as_str().unwrap());
        browser
    }

    /// Returns once the page has loaded.
    #[track_caller]
    pub fn open(&self, url: &str) {
        self.command("POST", "/url", Some(json!({ "url": url })));
    }

    /// Runs the body of an async function in the page, and returns its result. An exception fails the test.
    #[track_caller]
    pub fn run(&self, script: &str, arguments: &[Value]) -> Value {
        let script = format!("return (async function () {{ {script} }})(...arguments)");
        self.command("POST", "/execute/sync", Some(json!({ "script": script, "args": arguments })))
    }

    #[track_caller]
    pub fn screenshot(&self) -> image::RgbImage {
        let png = from_base64(self.command("GET", "/screenshot", None).as_str().unwrap());
        image::load_from_memory(&png).unwrap().into_rgb8()
    }

    #[track_caller]
    fn command(&self, method: &str, route: &str, body: Option<Value>) -> Value {
        let (status, reply) = self.try_command(method, route, body).unwrap();
        assert_eq!(status, 200, "{route}: {}", reply["message"]);
        reply
    }

    fn try_command(&self, method: &str, route: &str, body: Option<Value>) -> io::Result<(u16, Value)> {
        let (target, body) = (format!("{}{route}", self.session), body.map_or(String::new(), |body| body.to_string()));
        let fields = [("content-type", "application/json")];
        let mut reply = send(connect(self.address)?, method, &target, &fields, body.as_bytes())?;
        Ok((reply.status, serde_json::from_slice::<Value>(&reply.try_body()?)?["value"].take()))
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        let _ = self.try_command("DELETE", "", None);
        let _ = (kill_process_group(Pid::from_child(&self.driver), Signal::KILL), self.driver.wait());
    }
}

fn from_base64(text: &str) -> Vec<u8> {
    const DIGITS: &str = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/";
    let digits: Vec<_> = text.chars().filter_map(|digit| DIGITS.find(digit)).collect();
    let decode = |group: &[usize]| {
        let bits = group.iter().zip([18, 12, 6, 0]).map(|(digit, shift)| (*digit as u32) << shift).sum::<u32>();
        bits.to_be_bytes()[1..group.len()].to_vec()
    };
    digits.chunks(4).flat_map(decode).collect()
}
