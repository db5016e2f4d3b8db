//! DASH manifests (ISO/IEC 23009-1).

use std::{rc::Rc, time::Duration};

use quick_xml::events::{BytesStart, Event};
use url::Url;

use super::{Allowance, Playlist, Track, USUAL_PERIOD};

const MAX_DEPTH: usize = 8;
const MAX_TRACKS: usize = 1000;
/// For a template, an id and a base URL.
const MAX_TEXT: usize = 2048;
const MAX_DIGITS: usize = 32;

/// What an element inherits, and may change for those within it.
#[derive(Clone)]
struct Scope {
    base: Rc<Url>,
    has_own_base: bool,
    seconds: Option<f64>,
    media: Option<Rc<str>>,
    first_number: u64,
    duration: Option<u64>,
    timescale: u64,
    /// Each run's start, the duration of its segments, and how often that repeats.
    timeline: Rc<Vec<(Option<u64>, u64, u64)>>,
    listed: Rc<Vec<String>>,
    id: Rc<str>,
    bandwidth: u64,
}

pub fn parse(text: &str, url: &Url) -> Result<Playlist, &'static str> {
    let (mut reader, mut playlist, mut allowance) =
        (quick_xml::Reader::from_str(text), None::<Playlist>, Allowance::default());
    reader.config_mut().expand_empty_elements = true;
    let (mut scope, mut outer) = (Scope::of(url), Vec::new());
    loop {
        // A manifest that is cut short, as one is while it is written, has still shown whether it is live.
        match (reader.read_event(), &mut playlist) {
            (Ok(Event::Start(element)), None) if element.local_name().as_ref() == "MPD" => {
                scope.seconds = attribute(&element, "mediaPresentationDuration").as_deref().and_then(seconds);
                let period = attribute(&element, "minimumUpdatePeriod").as_deref().and_then(seconds);
                let period =
                    period.and_then(|seconds| Duration::try_from_secs_f64(seconds).ok()).unwrap_or(USUAL_PERIOD);
                let is_live = attribute(&element, "type").as_deref() == Some("dynamic");
                playlist = Some(Playlist { changes_every: is_live.then_some(period), tracks: Vec::new() });
            }
            (Ok(Event::Start(element)), Some(_)) => match element.local_name().as_ref() {
                "Period" | "AdaptationSet" | "Representation" if outer.len() == MAX_DEPTH => break,
                "Period" | "AdaptationSet" | "Representation" => {
                    outer.push(scope.clone());
                    scope.enter(&element);
                }
                "BaseURL" => {
                    let text = reader.read_text(element.name()).ok().map(|text| text.to_string());
                    text.inspect(|text| scope.take_base(text));
                }
                _ => scope.read(&element),
            },
            (Ok(Event::End(element)), Some(playlist)) => {
                let name = element.local_name();
                if name.as_ref() == "Representation" && playlist.tracks.len() < MAX_TRACKS {
                    let names = scope.names().take_while(|name| allowance.takes(name)).collect();
                    playlist.tracks.push(Track { base: Url::clone(&scope.base), names });
                }
                if matches!(name.as_ref(), "Period" | "AdaptationSet" | "Representation") {
                    scope = outer.pop().unwrap_or(scope);
                }
            }
            (Ok(Event::Start(_) | Event::Eof) | Err(_), _) => break,
            _ => {}
        }
    }
    playlist.ok_or("it is XML, but no DASH manifest")
}

impl Scope {
    fn of(url: &Url) -> Self {
        Self {
            base: url.clone().into(),
            has_own_base: false,
            seconds: None,
            media: None,
            first_number: 1,
            duration: None,
            timescale: 1,
            timeline: Rc::default(),
            listed: Rc::default(),
            id: "".into(),
            bandwidth: 0,
        }
    }

    fn enter(&mut self, element: &BytesStart<'_>) {
        self.has_own_base = false;
        self.seconds = attribute(element, "duration").as_deref().and_then(seconds).or(self.seconds);
        self.id = attribute(element, "id").unwrap_or_default().into();
        self.bandwidth = number(element, "bandwidth").unwrap_or(0);
    }

    /// Further ones are mirrors of the first.
    fn take_base(&mut self, text: &str) {
        let joined = self.base.join(text.trim()).ok().filter(|base| base.as_str().len() <= MAX_TEXT);
        if let Some(base) = joined.filter(|_| !self.has_own_base) {
            (self.base, self.has_own_base) = (base.into(), true);
        }
    }

    /// A list that an outer element holds too is not added to, or each addition would copy it.
    fn read(&mut self, element: &BytesStart<'_>) {
        match element.local_name().as_ref() {
            "SegmentTemplate" => {
                self.media = attribute(element, "media").map(Rc::from).or(self.media.take());
                self.first_number = number(element, "startNumber").unwrap_or(self.first_number);
                self.duration = number(element, "duration").or(self.duration);
                self.timescale = number(element, "timescale").unwrap_or(self.timescale);
            }
            "SegmentTimeline" => self.timeline = Rc::default(),
            "SegmentList" => self.listed = Rc::default(),
            "S" => {
                let run = number(element, "d")
                    .map(|duration| (number(element, "t"), duration, number(element, "r").unwrap_or(0)));
                Rc::get_mut(&mut self.timeline).into_iter().for_each(|timeline| timeline.extend(run));
            }
            "SegmentURL" => {
                Rc::get_mut(&mut self.listed).into_iter().for_each(|listed| listed.extend(attribute(element, "media")))
            }
            _ => {}
        }
    }

    fn names(&self) -> Box<dyn Iterator<Item = String> + '_> {
        let Some(media) = &self.media else { return Box::new(self.listed.iter().cloned()) };
        // Segments that only the clock makes available are not named.
        let counted = self.duration.zip(self.seconds).filter(|(duration, _)| *duration > 0 && self.timeline.is_empty());
        let counted =
            counted.map(|(duration, seconds)| (seconds * self.timescale as f64 / duration as f64).ceil() as u64);
        let counted = counted.and_then(|count| Some((None, self.duration?, count.checked_sub(1)?)));
        let runs = self.timeline.iter().copied().chain(counted).scan(0u64, |time, (start, duration, repeats)| {
            let start = start.unwrap_or(*time);
            *time = start.wrapping_add(duration.wrapping_mul(repeats.wrapping_add(1)));
            Some((0..=repeats).map(move |at| start.wrapping_add(duration.wrapping_mul(at))))
        });
        Box::new(
            (self.first_number..=u64::MAX)
                .zip(runs.flatten())
                .map(move |(number, time)| self.fill_in(media, number, time)),
        )
    }

    /// Every other piece between dollar signs is a field, as in `$Number%05d$`.
    fn fill_in(&self, template: &str, number: u64, time: u64) -> String {
        let field = |piece: &str| {
            let (name, width) = piece.split_once("%0").unwrap_or((piece, ""));
            let width = width.trim_end_matches('d').parse().unwrap_or(0).min(MAX_DIGITS);
            match name {
                "Number" => format!("{number:0width$}"),
                "Time" => format!("{time:0width$}"),
                "Bandwidth" => format!("{:0width$}", self.bandwidth),
                "RepresentationID" => self.id.to_string(),
                _ => "$".into(),
            }
        };
        template
            .split('$')
            .enumerate()
            .map(|(at, piece)| if at % 2 == 0 { piece.into() } else { field(piece) })
            .collect()
    }
}

fn attribute(element: &BytesStart<'_>, name: &str) -> Option<String> {
    let value = element.try_get_attribute(name).ok()??.value;
    Some(quick_xml::escape::unescape(&value).ok()?.into_owned()).filter(|value| value.len() <= MAX_TEXT)
}

fn number(element: &BytesStart<'_>, name: &str) -> Option<u64> {
    attribute(element, name)?.parse().ok()
}

/// Reads an `xs:duration`, such as `PT1M30.5S`.
fn seconds(duration: &str) -> Option<f64> {
    let duration = duration.strip_prefix('P')?;
    let (days, time) = duration.split_once('T').unwrap_or((duration, ""));
    let sum = |text: &str, units: [(char, f64); 3]| -> Option<f64> {
        let term = |term: &str| {
            units.iter().find_map(|(unit, seconds)| Some(term.strip_suffix(*unit)?.parse::<f64>().ok()? * seconds))
        };
        text.split_inclusive(char::is_alphabetic).map(term).sum()
    };
    Some(
        sum(days, [('Y', 31_536_000.0), ('M', 2_592_000.0), ('D', 86_400.0)])?
            + sum(time, [('H', 3600.0), ('M', 60.0), ('S', 1.0)])?,
    )
}
