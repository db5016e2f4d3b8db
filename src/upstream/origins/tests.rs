use super::*;

fn settings(count: u16, selection: Selection, origin_weights: &[u32]) -> PoolSettings {
    let origins = (1..=count).map(|port| format!("http://127.0.0.1:{port}").parse().unwrap()).collect();
    PoolSettings { origins, selection, origin_weights: origin_weights.to_vec(), ..PoolSettings::default() }
}

/// Origins with these response times in milliseconds, vetted unless the time is zero.
fn origins(times: &[u64], selection: Selection, weights: &[u32]) -> Origins {
    let origins =
        Origins::new(&CommonSettings::default(), &settings(times.len() as u16, selection, weights), false, None);
    for (origin, &ms) in origins.all().iter().zip(times).filter(|(_, ms)| **ms > 0) {
        for event in [Event::Answered(Duration::from_millis(ms)), Event::Transferred].repeat(10) {
            origin.record(event);
        }
    }
    origins.refresh();
    origins
}

fn shares(origins: &Origins, choices: u64) -> Vec<usize> {
    let chosen: Vec<_> = (0..choices).filter_map(|object| origins.choose(object, &[])).collect();
    origins.all().iter().map(|origin| chosen.iter().filter(|choice| choice.id == origin.id).count()).collect()
}

#[test]
fn the_fastest_vetted_origin_is_chosen_and_new_ones_share_a_twentieth() {
    assert_eq!(shares(&origins(&[30, 10, 0, 0], Selection::Fastest, &[]), 1000), [0, 950, 25, 25]);
}

#[test]
fn a_new_origin_takes_over_when_no_vetted_one_has_the_object() {
    let origins = origins(&[10, 0], Selection::Fastest, &[]);
    assert_eq!(origins.choose(0, &[origins.all()[0].id]).unwrap().id, origins.all()[1].id);
}

#[test]
fn an_origin_that_has_only_ever_timed_out_is_not_taken_for_the_fastest() {
    let origins = origins(&[0, 0], Selection::Fastest, &[]);
    origins.all()[0].record(Event::TimedOut(Duration::from_secs(15)));
    origins.all()[1].record(Event::Answered(Duration::from_millis(50)));
    origins.refresh();
    assert_eq!(shares(&origins, 100), [0, 100]);
}

#[test]
fn round_robin_follows_the_weights() {
    assert_eq!(shares(&origins(&[5, 5, 5], Selection::RoundRobin, &[1, 3, 6]), 1000), [100, 300, 600]);
}

#[test]
fn a_hash_keeps_an_object_on_one_origin() {
    let origins = origins(&[5, 9, 7], Selection::Hash, &[]);
    assert!((0..100).all(|_| origins.choose(7, &[]).unwrap().id == origins.all()[1].id));
    assert_eq!(shares(&origins, 300), [100, 100, 100]);
}

#[test]
fn a_suspension_acts_before_the_next_refresh_and_the_least_bad_is_the_last_resort() {
    let origins = origins(&[10, 30], Selection::Fastest, &[]);
    origins.all()[0].record(Event::Unreachable);
    assert_eq!(shares(&origins, 100), [0, 100]);
    (0..5).for_each(|object| origins.all()[1].record(Event::WrongBytes { object }));
    assert_eq!(shares(&origins, 100), [100, 0]);
    (0..5).for_each(|object| origins.all()[0].record(Event::WrongBytes { object }));
    assert_eq!(shares(&origins, 100), [0, 0]);
}

#[test]
fn an_origin_with_no_connection_free_is_passed_over() {
    let origins = origins(&[10, 30], Selection::Fastest, &[]);
    let _all = origins.all()[0].connections.clone().try_acquire_many_owned(128).unwrap();
    assert_eq!(shares(&origins, 100), [0, 100]);
}

#[test]
fn a_removal_acts_at_once_and_the_others_keep_their_health() {
    let before = origins(&[30, 10], Selection::Fastest, &[]);
    let after = Origins::new(&CommonSettings::default(), &settings(1, Selection::Fastest, &[]), false, Some(&before));
    before.retire(Some(&after));
    assert_eq!(shares(&before, 100), [100, 0]);
    assert_eq!(after.all()[0].standing(Instant::now()), Standing::Vetted);
}
