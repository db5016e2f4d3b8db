//! The cluster as a frontend sees it when it chooses a region. The config wins over the squid, field by field.

use std::sync::Arc;

use serde::Serialize;

use crate::{
    cluster::{Membership, State},
    config::{Area, FamilySettings},
    object::Failure,
    peer::wire::Profile,
    site::{
        Kind, Site,
        joystream::{
            Assignment,
            family::{Coordinates, Location, OperatorMetadata},
        },
    },
};

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Report {
    /// The family's id on the chain.
    id: Option<String>,
    region: Option<String>,
    description: Option<String>,
    areas: Vec<AreaReport>,
    latency_test_targets: Vec<String>,
    members: Vec<MemberReport>,
}

/// Spelt as the squid spells it.
#[derive(Serialize)]
enum AreaReport {
    #[serde(rename = "continentCode")]
    Continent(String),
    #[serde(rename = "countryCode")]
    Country(String),
    #[serde(rename = "subdivisionCode")]
    Subdivision(String),
}

#[derive(Serialize)]
struct MemberReport {
    name: String,
    endpoint: Option<String>,
    location: Location,
    extra: Option<String>,
}

#[derive(Clone)]
pub struct Family {
    pub membership: Arc<Membership>,
    pub settings: Option<FamilySettings>,
}

/// Lists the live members that serve `site`, or all of them. It fails only if there is no
/// `[family]` section and the site's squid has never answered.
pub async fn report(Family { membership, settings }: &Family, site: Option<&Site>) -> Result<Arc<Report>, Failure> {
    let members = live_members(membership, site);
    let (published, own) = match site.map(|site| &site.kind) {
        Some(Kind::Joystream(joystream)) => {
            let own = joystream.assignment();
            let assignments = members.iter().map(|(_, assignment)| assignment).chain([&*own]);
            match joystream.published(assignments, joystream.settings.lookup_ttl.0).await {
                Err(failure) if settings.is_none() => return Err(failure),
                answer => (answer.unwrap_or_default(), Some(own)),
            }
        }
        _ => Default::default(),
    };
    let family = own.and_then(|own| published.family(&own));
    let metadata = family.and_then(|family| family.metadata.clone()).unwrap_or_default();
    let configured = settings.clone().unwrap_or_default();
    let describe = |(profile, assignment): &(Arc<Profile>, Assignment)| {
        describe_member(profile, published.operator(assignment).cloned().unwrap_or_default())
    };
    Ok(Arc::new(Report {
        id: family.map(|family| family.id.clone()),
        areas: unless_empty(configured.areas, metadata.areas()).into_iter().map(describe_area).collect(),
        latency_test_targets: unless_empty(configured.latency_test_targets, metadata.latency_test_targets()),
        region: configured.region.or(metadata.region),
        description: configured.description.or(metadata.description),
        members: members.iter().map(describe).collect(),
    }))
}

/// Sorted by name.
fn live_members(membership: &Membership, site: Option<&Site>) -> Vec<(Arc<Profile>, Assignment)> {
    let view = membership.view();
    let present = view.peers.iter().map(|peer| &peer.member);
    let live =
        present.filter(|member| matches!(member.state, State::Alive | State::Suspect) && !member.profile.leaving);
    let with_assignment = |profile: &Arc<Profile>| {
        let assignment = match site {
            Some(site) => profile.site_in(&site.space)?.assignment.as_str(),
            None => "",
        };
        Some((profile.clone(), Assignment::from_text(assignment)))
    };
    let mut members: Vec<_> = live.filter_map(|member| with_assignment(&member.profile)).collect();
    members.sort_by(|(a, _), (b, _)| a.name.cmp(&b.name));
    members
}

fn describe_member(profile: &Profile, published: OperatorMetadata) -> MemberReport {
    let (card, location) = (profile.card.clone(), published.node_location.unwrap_or_default());
    // An operator may publish any text, and a frontend will put this one in a link.
    let is_web_address =
        |text: &String| url::Url::parse(text).is_ok_and(|url| matches!(url.scheme(), "http" | "https"));
    let coordinates = card.coordinates.map(|[latitude, longitude]| Coordinates { latitude, longitude });
    MemberReport {
        name: profile.name.clone(),
        endpoint: card.endpoint.or(published.node_endpoint.filter(is_web_address)),
        location: Location {
            country_code: card.country_code.or(location.country_code),
            city: card.city.or(location.city),
            coordinates: coordinates.or(location.coordinates),
        },
        extra: card.extra.or(published.extra),
    }
}

fn describe_area(area: Area) -> AreaReport {
    match area {
        Area::Continent(code) => AreaReport::Continent(code),
        Area::Country(code) => AreaReport::Country(code),
        Area::Subdivision(code) => AreaReport::Subdivision(code),
    }
}

fn unless_empty<T>(preferred: Vec<T>, other: Vec<T>) -> Vec<T> {
    if preferred.is_empty() { other } else { preferred }
}
