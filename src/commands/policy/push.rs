//! Runs `policy push`, which uploads a folder's modules through the Policy Service.

use std::{
    fs::File,
    io::{self, Write},
    path::{Path, PathBuf},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, ensure};
use similar::TextDiff;

use super::{remote, test};
use crate::{
    client::SidecarClient,
    commands::{console::escaped_lines, process},
    config::{self, Flags, parse},
    policy::{
        Folder,
        upload::{self, Loaded, Upload},
    },
};

const POLL_INTERVAL: Duration = Duration::from_secs(1);

#[derive(clap::Args)]
pub struct Args {
    /// The folder with the rule
    #[arg(value_name = "DIR")]
    directory: PathBuf,

    /// Test and show the differences, and upload nothing
    #[arg(long)]
    dry_run: bool,

    /// Also replace a module that may hold a restriction which DIR lacks, after saving it in DIR
    #[arg(long)]
    force: bool,

    /// How long to wait for OPA to load the modules, or 0s not to wait
    #[arg(long, value_name = "TIME", default_value = "3m", value_parser = parse::up_to_an_hour)]
    wait: Duration,

    #[command(flatten)]
    settings: Flags<config::Client>,
}

pub fn run(args: &Args) -> anyhow::Result<()> {
    let client = remote::connect(&args.settings)?;
    let folder = remote::read_folder(&args.directory, &client)?;
    test::run(&folder).context("nothing was uploaded")?;
    let loaded = list_loaded(&client).context("nothing was uploaded")?;
    let uploads = upload::plan(&folder, &loaded).context("nothing was uploaded")?;
    print_differences(&folder, &uploads, &loaded)?;

    let describe = |it: &Upload| Some(format!("The loaded {} {}.\n", it.name, it.restriction?));
    let restrictions: String = uploads.iter().filter_map(describe).collect();
    ensure!(
        args.force || restrictions.is_empty(),
        "nothing was uploaded, because that may lift a restriction.\n{restrictions}Read the differences \
        above, and keep what you need. Then run this again with --force, which saves what it replaces."
    );
    if args.dry_run {
        return print("Nothing was uploaded.");
    }
    for upload in uploads.iter().filter(|it| it.restriction.is_some()) {
        let path = save_replaced(&args.directory, upload)?;
        print(&format!(
            "Saved the loaded {} as {}.",
            upload.name,
            path.display()
        ))?;
    }
    // Unchanged modules go too, because the bundle may hold a version that OPA has not loaded.
    for Upload { name, module, .. } in &uploads {
        client
            .upload_policy(name, &module.source)
            .with_context(|| {
                format!("cannot upload {name}, so the push is incomplete; run it again")
            })?;
        print(&format!("Uploaded {name}."))?;
    }
    wait_until_loaded(&client, &folder, args.wait)
}

fn print(line: &str) -> anyhow::Result<()> {
    Ok(process::print(escaped_lines(line) + "\n")?)
}

fn list_loaded(client: &SidecarClient) -> anyhow::Result<Vec<Loaded>> {
    let list = client.list_policies();
    list.context("cannot list the loaded modules through the Policy Service")
}

fn print_differences(folder: &Folder, uploads: &[Upload], loaded: &[Loaded]) -> anyhow::Result<()> {
    print("")?;
    for upload @ Upload { name, module, .. } in uploads {
        match upload.replaces {
            None => print(&format!("new        {name}"))?,
            Some(_) if upload.is_unchanged() => print(&format!("unchanged  {name}"))?,
            Some(old) => {
                // A change of line endings would bury the real edit.
                let [old, new] = [&old.raw, &module.source].map(|it| it.replace("\r\n", "\n"));
                let diff = TextDiff::from_lines(&old, &new);
                let diff = diff
                    .unified_diff()
                    .header("loaded", &module.file)
                    .to_string();
                print(&format!("changed    {name}\n{diff}"))?;
            }
        }
    }
    for name in loaded.iter().filter_map(|it| it.name_in(&folder.partition)) {
        if !uploads.iter().any(|upload| upload.name == name) {
            print(&format!(
                "kept       {name}, which is loaded and is not in the folder"
            ))?;
        }
    }
    print("")
}

/// The name does not end with `.rego`, so that the copy is never loaded or uploaded.
fn save_replaced(directory: &Path, upload: &Upload) -> anyhow::Result<PathBuf> {
    let source = upload.replaces.map_or("", |old| &old.raw);
    let mut number = 1;
    loop {
        let path = directory.join(format!("{}.rego.replaced-{number}", upload.name));
        match File::create_new(&path).and_then(|mut file| file.write_all(source.as_bytes())) {
            Ok(()) => return Ok(path),
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => number += 1,
            Err(error) => {
                let message = format!("nothing was uploaded: cannot write {}", path.display());
                return Err(error).context(message);
            }
        }
    }
}

/// OPA keeps its old modules if the new bundle does not compile, and the upload cannot tell.
fn wait_until_loaded(
    client: &SidecarClient,
    folder: &Folder,
    wait: Duration,
) -> anyhow::Result<()> {
    if wait.is_zero() {
        return print("OPA loads them when it next fetches the partition's bundle.");
    }
    print("Waiting for OPA to fetch the partition's bundle.")?;
    let deadline = Instant::now() + wait;
    loop {
        let loaded = list_loaded(client).context("every module was uploaded")?;
        if upload::plan(folder, &loaded)?
            .iter()
            .all(Upload::is_unchanged)
        {
            return print("OPA has loaded every module.");
        }
        ensure!(
            Instant::now() < deadline,
            "every module was uploaded, but OPA has not loaded them in {}. It may fetch bundles \
            less often than that, or have rejected this one: its log says why. `policy push \
            --dry-run` shows what is loaded",
            humantime::format_duration(wait)
        );
        thread::sleep(POLL_INTERVAL);
    }
}
