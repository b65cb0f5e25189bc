//! Runs `policy init`, which writes a folder of modules for one partition.

use std::{
    fs::{self, File},
    io::Write,
    path::PathBuf,
};

use anyhow::{Context, ensure};

use crate::{
    commands::{process, rego::parse_url},
    policy::shipped::{self, Shipped},
    record::Partition,
};

#[derive(clap::Args)]
pub struct Args {
    /// The folder to write to. It is created if it does not exist
    #[arg(value_name = "DIR")]
    directory: PathBuf,

    /// The data partition that the modules are for
    #[arg(long, env = "SIDECAR_PARTITION", value_name = "ID")]
    partition: Partition,

    /// The sidecar's address as OPA sees it, if SIDECAR_LOCAL_ADDR is not the default
    #[arg(long, default_value = "http://127.0.0.1:8190")]
    url: String,
}

pub fn run(args: &Args) -> anyhow::Result<()> {
    let url = parse_url(&args.url)?;
    let files = [
        ("locationrestriction", shipped::STARTER_RULE),
        ("locationrestriction_test", shipped::STARTER_TESTS),
        ("userattributes", Shipped::UserAttributes.source()),
        ("dataauthz", Shipped::DataAuthz.source()),
        ("searchfilter", Shipped::SearchFilter.source()),
        ("instance_stand_in", shipped::INSTANCE_STAND_IN),
    ]
    .map(|(name, source)| (args.directory.join(format!("{name}.rego")), source));
    for (path, _) in &files {
        ensure!(
            path.symlink_metadata().is_err(),
            "{} exists, so nothing was written; name a new folder, and copy your rule into it",
            path.display()
        );
    }
    let directory = args.directory.display();
    fs::create_dir_all(&args.directory).with_context(|| format!("cannot create {directory}"))?;
    for (path, source) in &files {
        let module = shipped::adapt(source, &args.partition, Some(&url));
        File::create_new(path)
            .and_then(|mut file| file.write_all(module.as_bytes()))
            .with_context(|| format!("cannot write {}", path.display()))?;
    }
    let [(rule, _), (tests, _), ..] = &files;
    Ok(process::print(format!(
        "Wrote {} modules. Edit the rule in {}, and its tests in {}.\n\
        Then run: policy-sidecar policy test {directory}\n",
        files.len(),
        rule.display(),
        tests.display(),
    ))?)
}
