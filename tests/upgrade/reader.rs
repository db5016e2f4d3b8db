//! Compiled against the first release's library. Prints an object that it reads through `Client`.

use std::io::Write;

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let arguments: Vec<_> = std::env::args().collect();
    let [_, peer, credential, path] = &arguments[..] else { return Err("usage: reader PEER CREDENTIAL PATH".into()) };
    let client = ringside::Client::connect(&[peer.parse()?], &std::fs::read_to_string(credential)?).await?;
    let mut download = client.get("media", path, ..).await?;
    while let Some(piece) = download.chunk().await? {
        std::io::stdout().write_all(&piece)?;
    }
    Ok(std::io::stdout().flush()?)
}
