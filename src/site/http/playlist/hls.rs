//! HLS playlists (RFC 8216).

use std::time::Duration;

use url::Url;

use super::{Allowance, Playlist, Track};

pub fn parse(text: &str, url: &Url) -> Result<Playlist, &'static str> {
    let lines = || text.lines().map(str::trim);
    // A playlist without one lists other playlists, and changes no more than any file does.
    let Some(target) = lines().find_map(|line| line.strip_prefix("#EXT-X-TARGETDURATION:")) else {
        return Ok(Playlist::default());
    };
    let target = target.trim().parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    let target = target.ok_or("its EXT-X-TARGETDURATION is no number of seconds")?;
    let has_ended = lines().any(|line| matches!(line, "#EXT-X-ENDLIST" | "#EXT-X-PLAYLIST-TYPE:VOD"));

    let mut allowance = Allowance::default();
    let names =
        lines().filter(|line| !line.is_empty() && !line.starts_with('#')).take_while(|name| allowance.takes(name));
    let track = Track { base: url.clone(), names: names.map(str::to_owned).collect() };
    Ok(Playlist { changes_every: (!has_ended).then_some(target), tracks: vec![track] })
}
