use std::{
    fs::File,
    io::{self, Write},
    net::ToSocketAddrs,
    ops::Range,
    path::{Path, PathBuf},
};

use tempfile::TempPath;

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

        let mut output = Output::open(self.output)?;
        if is_gzipped {
            let mut decoder = flate2::write::MultiGzDecoder::new(&mut output.sink);
            copy(&mut download, &mut decoder).await?;
            decoder.try_finish()?;
        } else {
            copy(&mut download, &mut output.sink).await?;
        }
        output.finish()
    }
}

struct Output {
    sink: Box<dyn Write>,
    /// A file that is deleted unless it is finished, and the name that it then gets.
    draft: Option<(TempPath, PathBuf)>,
}

impl Output {
    fn open(path: Option<PathBuf>) -> Result<Self, Exit> {
        let Some(path) = path.filter(|path| path != Path::new("-")) else {
            return Ok(Self { sink: Box::new(io::stdout().lock()), draft: None });
        };
        // A rename would replace a device, a pipe or a link, rather than write to it.
        if path.symlink_metadata().is_ok_and(|found| !found.is_file()) {
            return Ok(Self {
                sink: Box::new(File::create(&path).map_err(|error| in_file(&path, error))?),
                draft: None,
            });
        }
        let draft = path.with_added_extension("part");
        let created = File::create(&draft).and_then(|file| Ok((file, TempPath::try_from_path(&draft)?)));
        let (file, draft) = created.map_err(|error| in_file(&draft, error))?;
        Ok(Self { sink: Box::new(file), draft: Some((draft, path)) })
    }

    fn finish(mut self) -> Result<(), Exit> {
        self.sink.flush()?;
        self.draft.map_or(Ok(()), |(draft, path)| draft.persist(&path).map_err(|failed| in_file(&path, failed.error)))
    }
}

fn in_file(path: &Path, error: io::Error) -> Exit {
    Exit::Failed(format!("{}: {error}", path.display()))
}
