//! The `Resource` of a custom policy. A wildcard stays within its part of the URL: the host, the path or the query.

/// The scheme is not compared, since a load balancer in front may have ended the TLS.
pub fn covers(pattern: &str, authority: &str, target: &str) -> bool {
    let pattern = match pattern.split_once("://") {
        Some((scheme, rest)) if !scheme.contains('/') => rest,
        _ => pattern,
    };
    let Some(slash) = pattern.find('/') else {
        return (pattern.ends_with('*') || target == "/") && host_matches(pattern, authority);
    };
    let (host, rest) = pattern.split_at(slash);
    let (path, query) = target.split_once('?').unwrap_or((target, ""));
    let parts_match = |(paths, queries)| matches(paths, path) && matches(queries, query);
    let any_query = if rest.ends_with('*') { "*" } else { "" };
    // Older policies begin the query with a bare `?`, which is also a wildcard.
    host_matches(host, authority)
        && match rest.split_once(r"\?") {
            Some(parts) => parts_match(parts),
            None => rest.split_once('?').map_or_else(
                || parts_match((rest, any_query)),
                |parts| {
                    parts_match(parts)
                        || !rest.contains('=') && !parts.1.starts_with('*') && parts_match((rest, any_query))
                },
            ),
        }
}

fn host_matches(pattern: &str, authority: &str) -> bool {
    matches(&pattern.to_ascii_lowercase(), &authority.to_ascii_lowercase())
}

/// `*` stands for any letters and `?` for one. It takes at most the product of the two lengths.
fn matches(pattern: &str, text: &str) -> bool {
    let fits = |part: &[u8], text: &[u8]| {
        part.len() == text.len() && part.iter().zip(text).all(|(wanted, found)| wanted == found || *wanted == b'?')
    };
    let (mut parts, text) = (pattern.as_bytes().split(|&byte| byte == b'*'), text.as_bytes());
    let (first, last) = (parts.next().unwrap_or_default(), parts.next_back());
    let Some(last) = last else { return fits(first, text) };
    let Some((start, rest)) = text.split_at_checked(first.len()) else { return false };
    let Some((middle, end)) = rest.len().checked_sub(last.len()).map(|at| rest.split_at(at)) else { return false };
    let after = |rest: &'_ [u8], part: &[u8]| {
        rest.windows(part.len()).position(|window| fits(part, window)).map(|at| at + part.len())
    };
    let has_middle =
        parts.filter(|part| !part.is_empty()).try_fold(middle, |rest, part| Some(&rest[after(rest, part)?..]));
    fits(first, start) && fits(last, end) && has_middle.is_some()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wildcard_stays_within_its_part() {
        for (pattern, authority, target, expected) in [
            ("*", "a.test", "/x?y", true),
            ("http*://*", "a.test", "/x?y", true),
            ("https://a.test*", "a.test", "/x?y", true),
            ("https://a.test", "a.test", "/x", false),
            ("https://*.test/films/*", "A.test", "/films/a/b.ts?t=1", true),
            ("https://a.test/films/*", "b.test", "/films/a", false),
            ("https://a.test/films/*", "a.test", "/films2/a", false),
            ("https://*/films/*", "a.test/films/", "/secret", false),
            ("https://a.test/*.jpg", "a.test", "/a/b.jpg", true),
            ("https://a.test/*.jpg", "a.test", "/secret.mp4?.jpg", false),
            ("https://a.test/*/b/*.ts", "a.test", "/a/b/c.ts", true),
            ("https://a.test/*/b/*.ts", "a.test", "/a/c.ts", false),
            ("https://a.test/part?.ts", "a.test", "/part1.ts", true),
            ("https://a.test/a.jpg", "a.test", "/a.jpg?size=1", false),
            ("https://a.test/a.jpg?size=1", "a.test", "/a.jpg?size=1", true),
            ("https://a.test/a.jpg?size=1", "a.test", "/a.jpg?size=2", false),
            ("https://a.test/a.jpg?*", "a.test", "/a.jpg.secret", false),
            (r"https://a.test/a.jpg\?size=*", "a.test", "/a.jpg?size=2", true),
        ] {
            assert_eq!(covers(pattern, authority, target), expected, "{pattern} {authority}{target}");
        }
    }
}
