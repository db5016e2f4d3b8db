//! A hit with an HS256 token, beside one on a site that needs none.

use jsonwebtoken::{EncodingKey, Header};

use super::hits::rounds;
use crate::{
    fetch,
    report::{self, Target},
    servers::Rig,
    support::{
        Result,
        http::{Connection, get_request},
        node::SITE,
    },
    wrk::Wrk,
};

const SECRET: &str = "a secret for the benchmark alone";
const VIEWERS: usize = 1000;

pub fn run() -> Result {
    let settings = format!("sites.{SITE}.access = {{ kind = 'jwt', secrets = ['{SECRET}'] }}");
    let (rig, image) = (Rig::with_and_without(["With a token", "Without"], &settings)?, &fetch::images(0..1)[0]);
    let request = |viewer| {
        let claims =
            serde_json::json!({ "sub": viewer, "path": "/image", "exp": jsonwebtoken::get_current_timestamp() + 3600 });
        let token = jsonwebtoken::encode(&Header::default(), &claims, &EncodingKey::from_secret(SECRET.as_bytes()))?;
        Ok(get_request(&image.path, &format!("Authorization: Bearer {token}\r\n")))
    };
    let requests = [(0..VIEWERS).map(request).collect::<Result<Vec<_>>>()?, vec![image.request()]];
    for (server, requests) in rig.servers.iter().zip(&requests) {
        if Connection::open(server.address)?.send(&requests[0])?.1 != image.expected() {
            return Err(format!("{}: wrong bytes", server.name).into());
        }
    }
    let costs = report::rounds(rounds(), &rig.servers, |server, round| {
        let wrk = Wrk::of_requests(rig.directory(), &requests[usize::from(server.name == "Without")].concat())?;
        let (served, cpu) = rig.hits(server, || wrk.run(&format!("http://{}", server.address), round))?;
        Ok(cpu.as_secs_f64() * 1e6 / served.requests as f64)
    })?;
    report::begin(&report::title("`token`: server CPU, µs per request", rounds()), &rig.names());
    report::first_against_rest(&format!("one 16 KiB object, {VIEWERS} tokens"), &costs, 1, Target::AtMost(1.25));
    Ok(())
}
