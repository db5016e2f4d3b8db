//! Fills in what the file leaves implicit.

use std::path::{Path, PathBuf};

use super::{
    ClusterSettings, Problem, PublicKey, Secret, Settings, SiteKind, SiteSettings, TileSettings, validate::Checked,
};

/// Anchors paths, reads secret files and adds the default zone.
pub fn complete(settings: &mut Settings, base: &Path) -> Checked {
    let Settings { node, http, admin, cluster, zones, sites, log, trace, .. } = settings;
    if sites.values().any(|site| site.zone == "default")
        || cluster.as_ref().is_some_and(|cluster| cluster.directory_layers)
    {
        zones.entry("default".into()).or_default();
    }
    for (name, site) in sites.iter_mut() {
        site.cache_key.get_or_insert_with(|| name.clone());
        if site.kind == Some(SiteKind::Tiles) {
            site.cors_origins.get_or_insert_with(|| vec!["*".into()]);
            [site.tile_width, site.tile_height] = TileSettings::from(&*site).tile_size().map(Some);
        } else {
            site.probe_interval = Some(site.probe_interval());
        }
        site.cors_origins.take_if(|origins| origins.is_empty() && site.kind != Some(SiteKind::Tiles));
        site.hosts = site.hosts.iter().flat_map(|host| host_patterns(host)).collect();
    }

    node.workdir = node.workdir.take().map(|workdir| anchored(base, &workdir)).transpose()?;
    let base = node.workdir.as_deref().unwrap_or(base);
    let mut paths: Vec<&mut PathBuf> = vec![&mut node.data_dir];
    paths.extend(node.pidfile.iter_mut().chain(&mut admin.secret_file));
    paths.extend(http.certificates.iter_mut().flat_map(|pair| [&mut pair.cert_file, &mut pair.key_file]));
    paths.extend(zones.values_mut().flat_map(|zone| &mut zone.path).flat_map(|paths| &mut paths.0));
    paths.extend(sites.values_mut().flat_map(files_of));
    if let Some(ClusterSettings {
        secret_file,
        previous_secret_file,
        ca_file,
        cert_file,
        key_file,
        failure_domain_file,
        ..
    }) = cluster
    {
        paths.extend(failure_domain_file);
        paths.extend([secret_file, previous_secret_file, ca_file, cert_file, key_file].into_iter().flatten());
    }
    paths.extend(log.file.iter_mut().map(|file| &mut file.path).chain(&mut trace.ca_file));
    paths.extend(
        log.elastic.iter_mut().flat_map(|elastic| [&mut elastic.password_file, &mut elastic.ca_file]).flatten(),
    );
    for path in paths {
        *path = anchored(base, path)?;
    }
    log.access = match &*log.access.trim().to_ascii_lowercase() {
        word @ ("off" | "stdout" | "stderr") => word.to_owned(),
        "" | "-" | "on" | "true" | "false" | "yes" | "no" | "none" | "console" | "syslog" => {
            let wanted = "\"off\", \"stdout\", \"stderr\" or a file such as \"access.log\"";
            return Err(Problem::new("log.access", format!("expected {wanted}, found {:?}", log.access)));
        }
        _ => anchored(base, log.access.as_ref())?.to_string_lossy().into_owned(),
    };

    if let Some(cluster) = cluster {
        read_secret("cluster.secret", &mut cluster.secret, &cluster.secret_file)?;
        read_secret("cluster.previous_secret", &mut cluster.previous_secret, &cluster.previous_secret_file)?;
        // One that is set outright wins, so that a pod's own label can stand before its node's.
        cluster.failure_domain.take_if(|domain| domain.is_empty());
        if let (None, Some(file)) = (&cluster.failure_domain, &cluster.failure_domain_file) {
            let domain = read("cluster.failure_domain_file", file, |text| Ok(text.trim().to_owned()))?;
            cluster.failure_domain = Some(domain).filter(|domain| !domain.is_empty());
        }
    }
    if let Some(elastic) = &mut log.elastic {
        read_secret("log.elastic.password", &mut elastic.password, &elastic.password_file)?;
    }
    sites.iter_mut().try_for_each(|(name, site)| read_keys(&format!("sites.{name}"), site))?;
    read_secret("admin.secret", &mut admin.secret, &admin.secret_file)
}

pub(super) fn files_of(site: &mut SiteSettings) -> Vec<&mut PathBuf> {
    let mut files: Vec<_> = site.origin_ca_file.iter_mut().collect();
    files.extend(site.s3.iter_mut().flat_map(|s3| &mut s3.secret_access_key_file));
    if let Some(access) = &mut site.access {
        files.extend(access.secret_files.iter_mut().chain(&mut access.ca_file));
        files.extend(access.public_keys.iter_mut().flat_map(|keys| keys.iter_mut()).map(|(_, file)| file));
    }
    files
}

fn read_keys(table: &str, site: &mut SiteSettings) -> Checked {
    if let Some(s3) = &mut site.s3 {
        read_secret(&format!("{table}.s3.secret_access_key"), &mut s3.secret_access_key, &s3.secret_access_key_file)?;
    }
    let Some(access) = &mut site.access else { return Ok(()) };
    for file in &access.secret_files {
        access.secrets.push(read(&format!("{table}.access.secret_files"), file, str::parse)?);
    }
    for (id, file) in access.public_keys.iter_mut().flat_map(|keys| keys.iter_mut()) {
        let keys = read(&format!("{table}.access.public_keys"), file, PublicKey::all_in)?;
        access.loaded_keys.extend(keys.into_iter().map(|key| (id.cloned(), key)));
    }
    Ok(())
}

/// A final dot changes nothing. A leading one stands for the domain and all under it, as in nginx.
fn host_patterns(host: &str) -> Vec<String> {
    let host = host.strip_suffix('.').unwrap_or(host).to_ascii_lowercase();
    match host.strip_prefix('.') {
        Some(domain) => vec![domain.to_owned(), format!("*{host}")],
        None => vec![host],
    }
}

fn anchored(base: &Path, path: &Path) -> Result<PathBuf, Problem> {
    if path.starts_with("~") {
        return Err(Problem::new("", format!("{path:?}: only a shell expands \"~\"; write the whole path")));
    }
    Ok(base.join(path))
}

fn read_secret(key: &str, secret: &mut Option<Secret>, file: &Option<PathBuf>) -> Checked {
    let Some(file) = file else { return Ok(()) };
    let file_key = format!("{key}_file");
    if secret.is_some() {
        return Err(Problem::new(file_key, format!("set this or {key}, not both")));
    }
    *secret = Some(read(&file_key, file, str::parse)?);
    Ok(())
}

fn read<T>(key: &str, file: &Path, parse: impl Fn(&str) -> Result<T, String>) -> Result<T, Problem> {
    let text = crate::text::read(file).map_err(|error| error.to_string());
    text.and_then(|text| parse(&text)).map_err(|error| Problem::new(key, format!("{}: {error}", file.display())))
}
