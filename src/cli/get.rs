use std::{
    io::{self, Write},
    net::ToSocketAddrs,
    ops::Range,
    path::PathBuf,
};

use super::{Exit, admin::printable, read_text};
use crate::{Client, ClientError, Download, config::HostPort, object::Want, server::public::plan::parse_ranges};

/// Read an object straight from its owners over QUIC
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  ringside get --peer 127.0.0.1:3336 --credential reader.pem --site media /clip.mp4 -o clip.mp4"
)]
pub struct Get {
    /// The object's path and query
    path: String,
    /// The site's name
    #[arg(long)]
    site: String,
    /// A node's cluster address; repeat it to name others to fall back on
    #[arg(long, value_name = "HOST:PORT", default_value = "127.0.0.1:3336")]
    peer: Vec<HostPort>,
    /// What `ringside credential` printed
    #[arg(long, value_name = "FILE", env = "RINGSIDE_CREDENTIAL")]
    credential: PathBuf,
    /// Only these bytes, as FIRST-LAST or FIRST-
    #[arg(short, long, value_parser = range)]
    range: Option<Range<u64>>,
    /// Write here, once the object is complete [default: standard output]
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
}

fn range(text: &str) -> Result<Range<u64>, &'static str> {
    match parse_ranges(&format!("bytes={text}"))[..] {
        [want @ (Want::From(_) | Want::Between { .. })] => Ok(want.within(u64::MAX)),
        _ => Err("expected FIRST-LAST or FIRST-, such as 0-1023"),
    }
}

impl From<ClientError> for Exit {
    fn from(error: ClientError) -> Self {
        let message = printable(&error.to_string());
        if matches!(error, ClientError::Credential(_)) { Self::Usage(message) } else { Self::Failed(message) }
    }
}

async fn copy(download: &mut Download, sink: &mut impl Write) -> Result<(), Exit> {
    while let Some(piece) = download.chunk().await? {
        sink.write_all(&piece)?;
    }
    Ok(())
}

impl Get {
    pub(super) async fn run(self) -> Result<(), Exit> {
        let nodes: Vec<_> = self.peer.iter().flat_map(|peer| peer.0.to_socket_addrs()).flatten().collect();
        if nodes.is_empty() {
            return Err(Exit::Failed(format!("cannot resolve {}", self.peer[0])));
        }
        let client = Client::connect(&nodes, &read_text(&self.credential)?).await?;
        let mut download = client.get(&self.site, &self.path, self.range.clone().unwrap_or(0..u64::MAX)).await?;
        if download.status() != 200 {
            return Err(Exit::Failed(format!("the origin answered {}", download.status())));
        }
        if let Some((_, length)) =
            self.range.as_ref().zip(download.object_length()).filter(|(range, length)| range.start >= *length)
        {
            return Err(Exit::Failed(format!("the range begins beyond the object's {length} bytes")));
        }

        let is_gzipped = match download.header("content-encoding") {
            None | Some("identity") => false,
            Some("gzip") if self.range.is_none() => true,
            Some(encoding) => {
                return Err(Exit::Failed(format!(
                    "the origin compressed the object with {encoding:?}; only whole gzip is decoded"
                )));
            }
        };

        let in_file = |path: &PathBuf, error: io::Error| Exit::Failed(format!("{}: {error}", path.display()));
        let draft = self.output.as_ref().map(|path| path.with_added_extension("part"));
        let mut sink: Box<dyn Write> = match &draft {
            Some(draft) => Box::new(std::fs::File::create(draft).map_err(|error| in_file(draft, error))?),
            None => Box::new(io::stdout().lock()),
        };
        if is_gzipped {
            let mut decoder = flate2::write::MultiGzDecoder::new(&mut sink);
            copy(&mut download, &mut decoder).await?;
            decoder.try_finish()?;
        } else {
            copy(&mut download, &mut sink).await?;
        }
        sink.flush()?;
        draft
            .zip(self.output)
            .map_or(Ok(()), |(draft, path)| std::fs::rename(draft, &path).map_err(|error| in_file(&path, error)))
    }
}
