//! What a cache needs from an HLS playlist or a DASH manifest: whether it is live, and which segments it names.

mod dash;
mod hls;

use std::time::Duration;

use url::Url;

use crate::text::path_of;

/// A larger one is served as any object is.
pub const MAX_LEN: u64 = 4 << 20;

/// For one that may change, and does not say how often.
pub const USUAL_PERIOD: Duration = Duration::from_secs(2);

/// What a playlist names beyond these, counted over all its tracks, is not known.
const MAX_SEGMENTS: usize = 100_000;
const MAX_NAME_BYTES: usize = 8 << 20;

#[derive(Debug, Default, PartialEq)]
pub struct Playlist {
    /// If it is live: its target duration or update period.
    pub changes_every: Option<Duration>,
    pub tracks: Vec<Track>,
}

/// Segments that are played one after another.
#[derive(Debug, PartialEq)]
pub struct Track {
    pub base: Url,
    pub names: Vec<String>,
}

/// Counts the names of one playlist against the limits.
#[derive(Default)]
struct Allowance {
    segments: usize,
    bytes: usize,
}

impl Allowance {
    fn takes(&mut self, name: &str) -> bool {
        (self.segments, self.bytes) = (self.segments + 1, self.bytes + name.len());
        self.segments <= MAX_SEGMENTS && self.bytes <= MAX_NAME_BYTES
    }
}

impl Playlist {
    /// `url` is the playlist's own. The error says what is wrong with it.
    pub fn parse(bytes: &[u8], url: &Url) -> Result<Self, &'static str> {
        let text = String::from_utf8_lossy(bytes);
        match text.trim_start_matches('\u{feff}').trim_start() {
            text if text.starts_with("#EXTM3U") => hls::parse(text, url),
            text if text.starts_with('<') => dash::parse(text, url),
            _ => Err("it is neither an HLS playlist nor a DASH manifest"),
        }
    }
}

impl Track {
    /// Each file once, though a playlist may name several ranges of it.
    pub fn segments(&self) -> impl DoubleEndedIterator<Item = Url> {
        self.names.chunk_by(|one, other| one == other).filter_map(|names| self.base.join(&names[0]).ok())
    }
}

pub fn is_named_so(target: &str) -> bool {
    has_extension(target, &["m3u8", "mpd"])
}

pub fn is_media_type(media_type: &str) -> bool {
    media_type.ends_with("mpegurl") || media_type == "application/dash+xml"
}

pub fn is_named_as_segment(target: &str) -> bool {
    has_extension(target, &["ts", "m4s", "aac", "cmfv", "cmfa"])
}

fn has_extension(target: &str, extensions: &[&str]) -> bool {
    let extension = path_of(target).rsplit_once('.');
    extension.is_some_and(|(_, found)| extensions.iter().any(|known| known.eq_ignore_ascii_case(found)))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The period in milliseconds, and the paths of each track.
    fn read(text: &str) -> Result<(Option<u128>, Vec<String>), &'static str> {
        let playlist = Playlist::parse(text.as_bytes(), &"http://a.test/live/index".parse().unwrap())?;
        let paths = |track: &Track| track.segments().map(|url| url.path().to_owned()).collect::<Vec<_>>().join(" ");
        Ok((playlist.changes_every.map(|period| period.as_millis()), playlist.tracks.iter().map(paths).collect()))
    }

    #[test]
    fn an_hls_playlist_is_live_until_it_ends() {
        let live =
            "\u{feff}#EXTM3U\r\n#EXT-X-TARGETDURATION: 2\r\n#EXTINF:2,\r\n0.ts\r\n\r\n#EXTINF:2,\r\n../1.ts?a\r\n";
        let tracks = vec!["/live/0.ts /1.ts".to_owned()];
        assert_eq!(read(live), Ok((Some(2000), tracks.clone())));
        for end in ["#EXT-X-ENDLIST", "#EXT-X-PLAYLIST-TYPE:VOD"] {
            assert_eq!(read(&format!("{live}{end}")), Ok((None, tracks.clone())));
        }
        assert_eq!(read("#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=1\nlow.m3u8"), Ok((None, vec![])));
        assert_eq!(read("#EXTM3U\n#EXT-X-TARGETDURATION:1\n").map(|read| read.0), Ok(Some(1000)));
        assert!(read("#EXTM3U\n#EXT-X-TARGETDURATION:-1\n").is_err() && read("not found").is_err());
        assert!(read("#EXTM3U\n#EXT-X-VERSION:3\n").is_err() && read("").is_err());
    }

    #[test]
    fn a_dash_manifest_names_its_segments_by_timeline_count_or_list() {
        let manifest = |attributes: &str, segments: &str| {
            read(&format!(
                "<?xml version='1.0'?><MPD {attributes}><BaseURL>v/</BaseURL><Period><AdaptationSet>{segments}\
                 <Representation id='hi' bandwidth='9'/></AdaptationSet></Period></MPD>"
            ))
        };
        let timeline = "<SegmentTemplate media='$RepresentationID$-$Number%03d$-$Time$' startNumber='7'>\
            <SegmentTimeline><S t='10' d='2' r='1'/><S d='3'/></SegmentTimeline></SegmentTemplate>";
        assert_eq!(
            manifest("type='dynamic' minimumUpdatePeriod='P0Y0M0DT0H1M0.5S'", timeline),
            Ok((Some(60_500), vec!["/live/v/hi-007-10 /live/v/hi-008-12 /live/v/hi-009-14".into()]))
        );
        let counted = "<SegmentTemplate media='$Bandwidth$/$Number$' duration='20' timescale='10'/>";
        assert_eq!(
            manifest("mediaPresentationDuration='PT3S'", counted),
            Ok((None, vec!["/live/v/9/1 /live/v/9/2".into()]))
        );
        let listed = "<SegmentList><SegmentURL media='a'/><SegmentURL media='b'/></SegmentList>";
        assert_eq!(manifest("type='static'", listed), Ok((None, vec!["/live/v/a /live/v/b".into()])));

        let endless = manifest("", &timeline.replace("r='1'", "r='99999999999999'")).unwrap();
        assert_eq!(endless.1[0].split(' ').count(), MAX_SEGMENTS);
        assert!(read("<html></html>").is_err());
    }
}
