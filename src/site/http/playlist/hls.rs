//! HLS playlists (RFC 8216).

use std::time::Duration;

use url::Url;

use super::{Allowance, Playlist, Track};

pub fn parse(text: &str, url: &Url) -> Result<Playlist, &'static str> {
    let lines = || text.lines().map(str::trim);
    let has_ended = lines().any(|line| matches!(line, "#EXT-X-ENDLIST" | "#EXT-X-PLAYLIST-TYPE:VOD"));
    let Some(target) = lines().find_map(|line| line.strip_prefix("#EXT-X-TARGETDURATION:")) else {
        // A list of other playlists changes no more than any file does.
        let lists_others = lines().any(|line| line.contains("STREAM-INF:") || line.starts_with("#EXT-X-MEDIA:"));
        return (has_ended || lists_others).then(Playlist::default).ok_or("it has no EXT-X-TARGETDURATION");
    };
    let target = target.trim().parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    let target = target.ok_or("its EXT-X-TARGETDURATION is no number of seconds")?;

    let mut allowance = Allowance::default();
    let names =
        lines().filter(|line| !line.is_empty() && !line.starts_with('#')).take_while(|name| allowance.takes(name));
    let track = Track { base: url.clone(), names: names.map(str::to_owned).collect() };
    Ok(Playlist { changes_every: (!has_ended).then_some(target), tracks: vec![track] })
}
