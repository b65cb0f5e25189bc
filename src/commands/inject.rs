//! The `inject` command, which reads Kubernetes manifests and prints them with the sidecar added.

use std::{
    fs::File,
    io::{self, IsTerminal, Write},
    path::{Path, PathBuf},
};

use anyhow::{Context, ensure};

use super::process;
use crate::{
    config::redacted_path,
    inject::{
        Annotation, Injector,
        filter::{self, OptIn},
    },
    text,
};

const MAX_INPUT_MIB: u64 = 32;

const EXAMPLES: &str = "\
Examples:
  policy-sidecar inject -f opa.yaml --image policy-sidecar:0.2.0 | kubectl apply -f -
  helm template policy ./chart | policy-sidecar inject --workload opa --image policy-sidecar:0.2.0";

#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// Manifests in YAML or JSON; `-` is standard input
    #[arg(short, long, default_value = "-")]
    file: PathBuf,

    /// The sidecar's image
    #[arg(long)]
    image: String,

    /// Opt this workload in, as the label policy-sidecar/inject would; repeatable
    #[arg(long, value_name = "NAME")]
    workload: Vec<String>,

    /// Set the annotation policy-sidecar/NAME on each --workload; repeatable
    #[arg(long, value_name = "NAME=VALUE", requires = "workload")]
    annotate: Vec<Annotation>,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let injector = Injector::new(args.image.parse()?);
    let opt_in = OptIn {
        workloads: args.workload,
        annotations: args.annotate,
    };

    let from_stdin = args.file == Path::new("-");
    ensure!(
        !(from_stdin && io::stdin().is_terminal()),
        "pipe manifests in, or name a file with -f"
    );
    let (source, bytes) = if from_stdin {
        let bytes = text::read_at_most(io::stdin(), MAX_INPUT_MIB);
        ("standard input".to_owned(), bytes)
    } else {
        let bytes = File::open(&args.file).and_then(|it| text::read_at_most(it, MAX_INPUT_MIB));
        (redacted_path(&args.file), bytes)
    };
    let unreadable = || format!("cannot read {source}");
    let bytes = bytes.with_context(unreadable)?;
    let manifests = text::decode(&bytes).with_context(unreadable)?;

    let output = filter::apply(&injector, &manifests, &opt_in).context(source)?;
    for note in &output.notes {
        process::print_error(note);
    }
    io::stdout()
        .write_all(output.text.as_bytes())
        .context("cannot write the manifests")
}
