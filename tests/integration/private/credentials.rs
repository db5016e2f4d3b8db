//! The AWS chain, against stand-ins on loopback. A node sees no variable but those that a test gives it.

use std::{
    fs,
    time::{Duration, SystemTime},
};

use super::*;

fn node_with(bucket: &Server, variables: &[String], files: &[(&str, &str)]) -> Node {
    let mut node = Node::new("a", [127, 0, 0, 1].into(), &bucket.url());
    let home = node.path("").display().to_string();
    files.iter().for_each(|(name, text)| fs::write(node.path(name), text).unwrap());
    let own = ["env".into(), "-i".into(), format!("HOME={home}"), "AWS_EC2_METADATA_DISABLED=true".into()];
    node.launcher = own.into_iter().chain(variables.iter().map(|variable| variable.replace('~', &home))).collect();
    node.configure("sites.media.s3.region = 'eu-west-1'").run();
    node
}

/// The key id and the session token of the bucket's last request.
fn identity(bucket: &Server) -> [String; 2] {
    let request = bucket.requests().pop().unwrap();
    let signature = request.header("authorization");
    [signature.split(['=', '/']).nth(1).unwrap().into(), request.header("x-amz-security-token")]
}

fn temporary(id: &str, lifetime: Duration) -> Value {
    let end = humantime::format_rfc3339_seconds(SystemTime::now() + lifetime).to_string();
    json!({ "Code": "Success", "AccessKeyId": id, "SecretAccessKey": "hunter2", "Token": "session", "Expiration": end })
}

#[test]
fn each_link_of_the_chain_gives_the_credentials_if_none_before_it_does() {
    let (bucket, aws) = (Origin::start(), Origin::start());
    aws.script(|request, reply| {
        let told = format!("{}{}", request.target, String::from_utf8_lossy(&request.body));
        let good = |id| temporary(id, Duration::from_secs(3600));
        let body = match (&*request.method, &*request.target) {
            _ if told.contains("WebIdentityToken=from-the-pod") => format!(
                "<AssumeRoleWithWebIdentityResponse><AssumeRoleWithWebIdentityResult><Credentials><AccessKeyId>WEB</AccessKeyId>\
                 <SecretAccessKey>hunter2</SecretAccessKey><SessionToken>session</SessionToken><Expiration>{}</Expiration>\
                 </Credentials></AssumeRoleWithWebIdentityResult></AssumeRoleWithWebIdentityResponse>",
                good("")["Expiration"].as_str().unwrap()
            ),
            (_, "/pod") if request.header("authorization") == "from-the-pod" => good("POD").to_string(),
            ("PUT", "/latest/api/token") => "ticket".into(),
            _ if request.header("x-aws-ec2-metadata-token") != "ticket" => "no ticket".into(),
            (_, "/latest/meta-data/iam/security-credentials/") => "role".into(),
            _ => good("MACHINE").to_string(),
        };
        reply.replace(200, body);
    });
    let url = aws.url();
    let chain = [
        ("ENV", "AWS_ACCESS_KEY_ID=ENV AWS_SECRET_ACCESS_KEY=hunter2 AWS_SESSION_TOKEN=session".to_owned()),
        ("PROFILE", "AWS_SHARED_CREDENTIALS_FILE=~/credentials AWS_PROFILE=cache".into()),
        (
            "WEB",
            format!(
                "AWS_WEB_IDENTITY_TOKEN_FILE=~/token AWS_ROLE_ARN=arn:aws:iam::123456789012:role/a AWS_ENDPOINT_URL_STS={url}"
            ),
        ),
        ("POD", format!("AWS_CONTAINER_CREDENTIALS_FULL_URI={url}/pod AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE=~/token")),
        ("MACHINE", format!("AWS_EC2_METADATA_SERVICE_ENDPOINT={url} AWS_EC2_METADATA_DISABLED=false")),
    ];
    let profile =
        "[cache]\naws_access_key_id = PROFILE\naws_secret_access_key = hunter2\naws_session_token = session\n";
    let film = bucket.file("/a", 10);
    for (at, (id, _)) in chain.iter().enumerate() {
        let variables: Vec<_> =
            chain[at..].iter().flat_map(|(_, variables)| variables.split(' ')).map(str::to_owned).collect();
        let node = node_with(&bucket, &variables, &[("credentials", profile), ("token", "from-the-pod")]);
        node.get("/a").has_body(&film);
        assert_eq!(identity(&bucket), [id, "session"]);
    }

    let node = node_with(&bucket, &[], &[]);
    assert_eq!(node.get("/a").status, 502);
    assert!(status_of(&node).0.contains("no AWS credentials"));
}

#[test]
fn temporary_credentials_are_renewed_unasked_and_their_end_stops_no_hit() {
    let (bucket, aws) = (Origin::start(), Origin::start());
    let answer = |lifetime| {
        aws.script(move |request, reply| {
            _ = reply.replace(200, temporary(&format!("KEY{}", request.number), lifetime).to_string())
        })
    };
    let (files, brief) = (bucket.files(2, 10), Duration::from_secs(4));
    answer(brief);
    let node = node_with(&bucket, &[format!("AWS_CONTAINER_CREDENTIALS_FULL_URI={}/pod", aws.url())], &[]);
    eventually("they are renewed twice", || aws.requests().len() > 2);
    eventually("the file is fetched", || node.get(&files[0].0).status == 200);
    assert_ne!(identity(&bucket)[0], "KEY0");

    aws.script(|_, reply| _ = reply.replace(500, "hunter2"));
    let mut misses = 0..;
    eventually("they end", || node.get(&format!("/missing-{:?}", misses.next().unwrap())).status == 502);
    node.get(&files[0].0).has_body(&files[0].1);
    eventually("the status says why", || {
        node.get(&files[1].0).status == 502 && status_of(&node).0.contains("from the container")
    });
    assert!(!node.log().contains("hunter2"));

    answer(Duration::from_secs(3600));
    eventually("misses are served again", || node.get(&files[1].0).status == 200);
}
