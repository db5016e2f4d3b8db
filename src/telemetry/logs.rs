//! The process's log: on standard error, in rotated files and in Elasticsearch, each with its own level.

use std::{
    io::{self, IsTerminal, Write},
    path::Path,
    sync::Arc,
    time::Duration,
};

use logroller::{Compression, LogRoller, LogRollerBuilder, Rotation, RotationAge, RotationSize, TimeZone};
use tracing::level_filters::LevelFilter;
use tracing_subscriber::{Layer, Registry, filter::Targets, fmt::MakeWriter, prelude::*};

use super::{
    elastic,
    sink::{Sink, write_lines},
};
use crate::config::{ConfigError, FileLogSettings, Level, LogFormat, LogSettings, Rotate};

const ELASTIC_LINGER: Duration = Duration::from_millis(500);

type Lines = Arc<Sink<Vec<u8>>>;

/// Dropping it delivers what is still queued.
#[must_use]
pub struct Logs(Vec<Lines>);

pub fn to_console(level: Level) -> Result<Logs, ConfigError> {
    init(&LogSettings { level, ..LogSettings::default() }, "")
}

pub fn init(settings: &LogSettings, node: &str) -> Result<Logs, ConfigError> {
    let (mut layers, mut logs) = (Vec::new(), Logs(Vec::new()));
    let mut queue =
        |sink: io::Result<Sink<_>>| sink.map(Arc::new).inspect(|sink| logs.0.push(sink.clone())).map(Queued);

    // A pipe or a terminal can stop taking lines for good. A file cannot, and so misses none at a crash.
    let is_file = rustix::fs::fstat(io::stderr())
        .is_ok_and(|status| rustix::fs::FileType::from_raw_mode(status.st_mode).is_file());
    layers.push(if is_file {
        layer(io::stderr, settings.level, settings.format, false)
    } else {
        let sink = queue(Sink::start("console", Duration::ZERO, write_lines(io::stderr())));
        layer(
            sink.map_err(|error| ConfigError::at("log", error))?,
            settings.level,
            settings.format,
            io::stderr().is_terminal(),
        )
    });
    if let Some(file) = &settings.file {
        let sink = queue(rotated(file).and_then(|roller| Sink::start("file", Duration::ZERO, write_lines(roller))));
        let sink =
            sink.map_err(|error| ConfigError::at("log.file.path", format!("{}: {error}", file.path.display())))?;
        layers.push(layer(sink, file.level, file.format, false));
    }
    if let Some((settings, url)) = settings.elastic.as_ref().and_then(|elastic| Some((elastic, elastic.url.as_ref()?)))
    {
        let sink = queue(
            elastic::deliverer(settings, url, node).and_then(|deliver| Sink::start("elastic", ELASTIC_LINGER, deliver)),
        );
        layers.push(layer(
            sink.map_err(|error| ConfigError::at("log.elastic.ca_file", error))?,
            settings.level,
            LogFormat::Json,
            false,
        ));
    }
    // Fails only if the program that embeds this one has a subscriber already, which then stays.
    let _ = tracing_subscriber::registry().with(layers).try_init();
    Ok(logs)
}

impl Drop for Logs {
    fn drop(&mut self) {
        self.0.iter().for_each(|sink| sink.flush());
    }
}

fn layer<W>(writer: W, level: Level, format: LogFormat, is_coloured: bool) -> Box<dyn Layer<Registry> + Send + Sync>
where
    W: for<'a> MakeWriter<'a> + Send + Sync + 'static,
{
    let level = match level {
        Level::Off => LevelFilter::OFF,
        Level::Error => LevelFilter::ERROR,
        Level::Warn => LevelFilter::WARN,
        Level::Info => LevelFilter::INFO,
        Level::Debug => LevelFilter::DEBUG,
    };
    // Libraries log what any client can provoke, such as each dropped connection.
    let ours = Targets::new().with_target(env!("CARGO_CRATE_NAME"), level);
    let layer = tracing_subscriber::fmt::layer().with_writer(writer).log_internal_errors(false).with_target(false);
    match format {
        LogFormat::Text => layer.with_ansi(is_coloured).with_filter(ours).boxed(),
        LogFormat::Json => layer.json().flatten_event(true).with_filter(ours).boxed(),
    }
}

fn rotated(settings: &FileLogSettings) -> io::Result<LogRoller> {
    let (directory, name) = settings.path.parent().zip(settings.path.file_name()).ok_or(io::ErrorKind::IsADirectory)?;
    let rotation = match settings.rotate {
        Rotate::Hourly => Rotation::AgeBased(RotationAge::Hourly),
        Rotate::Daily => Rotation::AgeBased(RotationAge::Daily),
        Rotate::At(size) => Rotation::SizeBased(RotationSize::Bytes(size.0)),
    };
    let roller = LogRollerBuilder::new(directory, Path::new(name)).rotation(rotation).time_zone(TimeZone::UTC);
    let roller = roller.max_keep_files(settings.max_files.into());
    if settings.compress { roller.compression(Compression::Gzip) } else { roller }.build().map_err(io::Error::other)
}

/// The formatter writes each event with one call.
#[derive(Clone)]
struct Queued(Lines);

impl Write for Queued {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        self.0.send(line.to_vec());
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl MakeWriter<'_> for Queued {
    type Writer = Self;

    fn make_writer(&self) -> Self {
        self.clone()
    }
}
