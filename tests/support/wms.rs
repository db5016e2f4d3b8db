//! A WMS whose every pixel tells where on the map it lies, and which fails on request.

use std::{
    io::Cursor,
    ops::Deref,
    sync::{
        Arc, Mutex,
        atomic::{AtomicU8, Ordering::SeqCst},
    },
};

use image::{ImageFormat, RgbImage};

use super::{Origin, Reply, Request, Response, Server};

/// West, south, east and north.
pub type Bbox = [f64; 4];

/// Half the width of the world in Web Mercator.
pub const EDGE: f64 = 20_037_508.342_789_244;
pub const COMPLAINT: &str = "the database is on fire";

#[derive(Clone, Copy, Debug)]
pub enum Fault {
    /// An exception report, with this status and media type.
    Exception(u16, &'static str),
    /// A header that promises 60,000 by 60,000 pixels, and next to no data.
    HugeImage,
    HugeBody,
    HalfAnImage,
}

type Hook = Arc<dyn Fn(&GetMap) -> Option<Fault> + Send + Sync>;

pub struct Wms {
    origin: Origin,
    edition: Arc<AtomicU8>,
    hook: Arc<Mutex<Hook>>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct GetMap {
    /// Easting first, whatever the request's order.
    pub bbox: Bbox,
    pub size: [u32; 2],
    format: ImageFormat,
}

impl Wms {
    pub fn start() -> Self {
        let wms =
            Self { origin: Origin::start(), edition: Arc::default(), hook: Arc::new(Mutex::new(Arc::new(|_| None))) };
        let (edition, hook) = (wms.edition.clone(), wms.hook.clone());
        wms.origin.script(move |request, reply| {
            let Some(map) = GetMap::parse(request) else { return refuse(reply, 400, "text/xml", "not a GetMap") };
            let hook = hook.lock().unwrap().clone();
            let fault = hook(&map);
            let picture = encode(&draw(map.bbox, map.size, edition.load(SeqCst)), map.format);
            let body = match fault {
                None => picture,
                Some(Fault::Exception(status, media_type)) => return refuse(reply, status, media_type, COMPLAINT),
                Some(Fault::HugeImage) => huge_png(),
                Some(Fault::HugeBody) => [picture, vec![0; 16 << 20]].concat(),
                Some(Fault::HalfAnImage) => picture[..picture.len() / 2].to_vec(),
            };
            reply.replace(200, body).set("content-type", map.format.to_mime_type());
        });
        wms
    }

    /// Runs `hook` before each GetMap is drawn. It may wait, and may name a fault.
    pub fn before_drawing(&self, hook: impl Fn(&GetMap) -> Option<Fault> + Send + Sync + 'static) {
        *self.hook.lock().unwrap() = Arc::new(hook);
    }

    /// Changes the whole map, and returns the number of the new edition.
    pub fn redraw(&self) -> u8 {
        self.edition.fetch_add(1, SeqCst) + 1
    }

    pub fn maps(&self) -> Vec<GetMap> {
        self.requests().iter().map(|request| GetMap::parse(request).expect(&request.target)).collect()
    }
}

impl Deref for Wms {
    type Target = Server;

    fn deref(&self) -> &Server {
        &self.origin
    }
}

impl GetMap {
    fn parse(request: &Request) -> Option<Self> {
        let query = request.target.split_once('?')?.1;
        let only = |name: &str| {
            let mut found =
                url::form_urlencoded::parse(query.as_bytes()).filter(|pair| pair.0.eq_ignore_ascii_case(name));
            found.next().filter(|_| found.next().is_none()).map(|pair| pair.1.into_owned())
        };
        (only("service")? == "WMS" && only("request")? == "GetMap").then_some(())?;
        only("layers").and(only("styles"))?;
        let edges: Vec<f64> = only("bbox")?.split(',').map(|edge| edge.parse().ok()).collect::<Option<_>>()?;
        let bbox = match (&*only("version")?, &edges[..]) {
            ("1.1.1", &[west, south, east, north]) => only("srs").map(|_| [west, south, east, north])?,
            ("1.3.0", &[a, b, c, d]) if matches!(&*only("crs")?, "EPSG:4326" | "EPSG:3035") => [b, a, d, c],
            ("1.3.0", &[west, south, east, north]) => [west, south, east, north],
            _ => return None,
        };
        let size = [only("width")?.parse().ok()?, only("height")?.parse().ok()?];
        Some(Self { bbox, size, format: ImageFormat::from_mime_type(only("format")?)? })
    }
}

fn refuse(reply: &mut Reply, status: u16, media_type: &str, message: &str) {
    let report = format!(
        "<?xml version=\"1.0\"?>\n<ServiceExceptionReport><ServiceException>\n{message}\n</ServiceException></ServiceExceptionReport>"
    );
    reply.replace(status, report).set("content-type", media_type);
}

/// Red is a wave along the easting and green along the northing; neither repeats after a whole number of
/// pixels. Blue is the edition.
pub fn draw([west, south, east, north]: Bbox, [width, height]: [u32; 2], edition: u8) -> RgbImage {
    let wave = |from: f64, to: f64, pixels: u32, pace: f64| -> Vec<u8> {
        let first = from / ((to - from) / f64::from(pixels)) + 0.5;
        (0..pixels).map(|pixel| (128.0 + 100.0 * ((first + f64::from(pixel)) * pace).sin()) as u8).collect()
    };
    let (reds, greens) = (wave(west, east, width, 0.23), wave(north, south, height, 0.17));
    RgbImage::from_fn(width, height, |x, y| [reds[x as usize], greens[y as usize], 100 + edition].into())
}

pub fn encode(picture: &RgbImage, format: ImageFormat) -> Vec<u8> {
    let mut bytes = Cursor::new(Vec::new());
    picture.write_to(&mut bytes, format).unwrap();
    bytes.into_inner()
}

pub fn huge_png() -> Vec<u8> {
    let mut png = encode(&RgbImage::new(1, 1), ImageFormat::Png);
    png[16..24].copy_from_slice([60_000u32.to_be_bytes(); 2].as_flattened());
    let checksum = crc32fast::hash(&png[12..29]);
    png[29..33].copy_from_slice(&checksum.to_be_bytes());
    png
}

/// The mean difference between two pictures' samples.
#[track_caller]
pub fn difference(one: &RgbImage, other: &RgbImage) -> f64 {
    assert_eq!(one.dimensions(), other.dimensions());
    one.iter().zip(other.iter()).map(|(a, b)| f64::from(a.abs_diff(*b))).sum::<f64>() / one.len() as f64
}

impl Response {
    #[track_caller]
    pub fn picture(mut self) -> RgbImage {
        let body = self.try_body().unwrap();
        assert_eq!(self.status, 200, "{}", String::from_utf8_lossy(&body));
        let format = ImageFormat::from_mime_type(self.header("content-type")).expect("an image type");
        image::load_from_memory_with_format(&body, format).unwrap().into_rgb8()
    }

    /// Asserts that it is a lossless picture of `bbox`, and returns its edition.
    #[track_caller]
    pub fn shows(self, bbox: Bbox, size: [u32; 2]) -> u8 {
        let picture = self.picture();
        let edition = picture[(0, 0)][2] - 100;
        assert!(difference(&picture, &draw(bbox, size, edition)) < 0.1, "it is not a picture of {bbox:?}");
        edition
    }
}
