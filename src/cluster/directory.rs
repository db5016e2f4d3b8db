//! The directory service's formats, and a node's client for it. `proto/directory.md` specifies them.

use std::{
    fmt,
    io::{self, Read},
    net::{IpAddr, SocketAddr},
    sync::Arc,
    time::Duration,
};

use crate::{
    clock,
    config::{BaseUrl, CommonSettings, Period},
    object::Headers,
    peer::{Credential, PeerKey, key_is_proven},
    upstream::Client,
};

pub const PEERS_PATH: &str = "/peers.txt.gz";
pub const LAYERS_PATH: &str = "/layers.txt.gz";
pub const PROOF_HEADER: &str = "ringside-peer";

/// The most that a listing may hold, packed or unpacked.
const MAX_LISTING: usize = 4 << 20;
const TIMEOUT: Period = Period::seconds(2);

/// One line of the peer list.
#[derive(Clone, Debug, PartialEq)]
pub struct Listed {
    pub key: PeerKey,
    pub address: SocketAddr,
    pub weight: f64,
}

impl fmt::Display for Listed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {} {} {}", self.key, self.address.ip(), self.address.port(), self.weight)
    }
}

impl Listed {
    /// Takes the first four fields; later versions may add more.
    fn parse<'a>(fields: &mut impl Iterator<Item = &'a str>) -> Option<Self> {
        let key = fields.next()?.parse().ok()?;
        let address = SocketAddr::new(fields.next()?.parse::<IpAddr>().ok()?, fields.next()?.parse().ok()?);
        let weight = fields.next()?.parse().ok().filter(|weight| *weight > 0.0 && *weight <= 64.0)?;
        Some(Self { key, address, weight })
    }

    /// A line that makes no sense is skipped, so that it costs one peer and not the list.
    pub fn parse_all(listing: &str) -> Vec<Self> {
        crate::text::entries(listing).filter_map(|(_, line)| Self::parse(&mut line.split_whitespace())).collect()
    }

    /// The header by which this peer registers at `time`, in Unix milliseconds.
    pub fn proof(&self, credential: &Credential, time: u64) -> io::Result<String> {
        let claim = format!("{self} {time}");
        let (public_key, signature) = credential.prove(statement(&claim).as_bytes())?;
        Ok(format!("{claim} {} {}", hex::encode(public_key), hex::encode(signature)))
    }

    /// The peer and the time in a header, if its signature holds.
    pub fn from_proof(header: &str) -> Option<(Self, u64)> {
        let (rest, signature) = header.rsplit_once(' ')?;
        let (claim, public_key) = rest.rsplit_once(' ')?;
        let mut fields = claim.split(' ');
        let (listed, time) = (Self::parse(&mut fields)?, fields.next()?.parse().ok()?);
        let (public_key, signature) = (hex::decode(public_key).ok()?, hex::decode(signature).ok()?);
        key_is_proven(listed.key, &public_key, statement(claim).as_bytes(), &signature).then_some((listed, time))
    }
}

fn statement(claim: &str) -> String {
    format!("ringside directory 1 {claim}")
}

pub(super) struct DirectoryClient {
    url: BaseUrl,
    client: Client,
    own: Listed,
    credential: Arc<Credential>,
    wants_layers: bool,
    peers: Vec<Listed>,
    peers_modified: Option<String>,
    /// Absent until the directory has answered.
    pub layers: Option<String>,
    layers_modified: Option<String>,
    pub failing: bool,
}

impl DirectoryClient {
    pub fn new(url: BaseUrl, own: Listed, credential: Arc<Credential>, wants_layers: bool) -> Option<Self> {
        let settings =
            CommonSettings { connect_timeout: TIMEOUT, origin_timeout: TIMEOUT, ..CommonSettings::default() };
        let client = Client::new(&settings, &url)
            .inspect_err(|error| tracing::error!("cannot use directory {url}: {error}"))
            .ok()?;
        Some(Self {
            url,
            client,
            own,
            credential,
            wants_layers,
            peers: Vec::new(),
            peers_modified: None,
            layers: None,
            layers_modified: None,
            failing: false,
        })
    }

    pub fn peers(&self) -> &[Listed] {
        &self.peers
    }

    /// Registers this node and takes the list. On failure the last list stays.
    pub async fn refresh(&mut self) -> bool {
        let result = tokio::time::timeout(TIMEOUT.0 + Duration::from_secs(1), self.ask()).await;
        let result = result.unwrap_or_else(|elapsed| Err(elapsed.into()));
        if let (Err(error), false) = (&result, self.failing) {
            tracing::warn!("directory {}: {error}; carrying on with its last list", self.url);
        }
        self.failing = result.is_err();
        !self.failing
    }

    async fn ask(&mut self) -> io::Result<()> {
        let proof = (PROOF_HEADER, self.own.proof(&self.credential, clock::unix_millis())?);
        if let Some((listing, modified)) = self.get(PEERS_PATH, &self.peers_modified, Some(proof)).await? {
            (self.peers, self.peers_modified) = (Listed::parse_all(&listing), modified);
        }
        if self.wants_layers
            && let Some((listing, modified)) = self.get(LAYERS_PATH, &self.layers_modified, None).await?
        {
            (self.layers, self.layers_modified) = (Some(listing), modified);
        }
        Ok(())
    }

    /// A listing and its date, unless it is the one of `known`.
    async fn get(
        &self,
        path: &str,
        known: &Option<String>,
        field: Option<(&str, String)>,
    ) -> io::Result<Option<(String, Option<String>)>> {
        let headers: Headers = known.clone().map(|date| ("if-modified-since", date)).into_iter().chain(field).collect();
        let url = format!("{}{path}", self.url);
        let response =
            self.client.send("GET", &url, &headers, None, 0).await.map_err(|error| io::Error::other(error.failure))?;
        let body = response.body.collect(MAX_LISTING).await?;
        match response.status {
            200 => {
                let mut listing = Vec::new();
                flate2::read::GzDecoder::new(&body[..]).take(MAX_LISTING as u64).read_to_end(&mut listing)?;
                Ok(Some((crate::text::decode(&listing)?, response.headers.get("last-modified").map(str::to_owned))))
            }
            304 => Ok(None),
            // A directory that was given no layers does not say that there are none.
            404 if path == LAYERS_PATH => Ok(None),
            status => {
                let reason = String::from_utf8_lossy(&body[..body.len().min(200)]);
                Err(io::Error::other(format!("it answered {status} {:?}", reason.trim())))
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::peer::Role;

    #[test]
    fn a_proof_holds_only_for_its_own_key_and_claim() {
        let bundle = Credential::issue("secret", &Credential::generate_private_key().unwrap(), Role::Peer).unwrap();
        let credential = Credential::from_bundle(&bundle).unwrap();
        let listed = Listed { key: credential.key, address: ([127, 0, 0, 1], 3336).into(), weight: 1.5 };
        let proof = listed.proof(&credential, 7).unwrap();
        assert_eq!(Listed::from_proof(&proof), Some((listed.clone(), 7)));
        assert_eq!(Listed::from_proof(&proof.replace(" 3336 ", " 3337 ")), None);
        let impostor = Listed { key: PeerKey([9; 20]), ..listed };
        assert_eq!(Listed::from_proof(&impostor.proof(&credential, 7).unwrap()), None);
    }

    #[test]
    fn a_bad_line_costs_one_peer() {
        let key = "ab".repeat(20);
        let peers = Listed::parse_all(&format!(
            "# peers\n{key} ::1 1 2 extra\n{key} host 1 1\n{key}\t127.0.0.1  2 NaN\n\n{key} 127.0.0.1 3 1"
        ));
        assert_eq!(peers.iter().map(|peer| peer.address.port()).collect::<Vec<_>>(), [1, 3]);
    }
}
