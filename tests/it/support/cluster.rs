//! Runs a real Redis Cluster, and drives its failovers and slot migrations.

use super::{Redis, RedisVariant, eventually, free_port};

/// A real Redis Cluster of three primaries.
pub struct Cluster {
    pub nodes: Vec<Redis>,
    variant: RedisVariant,
}

/// A slot migration in progress. `from` and `to` are indexes into [`Cluster::nodes`].
pub struct Migration {
    slot: String,
    from: usize,
    to: usize,
}

fn id(node: &Redis) -> String {
    node.cli(&["CLUSTER", "MYID"])
}

impl Cluster {
    pub fn start() -> Self {
        Self::of(&RedisVariant::REDIS)
    }

    pub fn of(variant: &RedisVariant) -> Self {
        Self::with_slots(variant, &["0 5460", "5461 10922", "10923 16383"])
    }

    /// Starts a Cluster of one node, which owns every slot.
    pub fn start_unsharded() -> Self {
        Self::with_slots(&RedisVariant::REDIS, &["0 16383"])
    }

    fn with_slots(variant: &RedisVariant, ranges: &[&str]) -> Self {
        let mut cluster = Self {
            nodes: Vec::new(),
            variant: variant.clone(),
        };
        for slots in ranges {
            cluster.join().ok(&format!("CLUSTER ADDSLOTSRANGE {slots}"));
        }
        cluster.wait_for_agreement();
        cluster
    }

    fn join(&mut self) -> &Redis {
        let bus = free_port().to_string();
        // The long node timeout prevents automatic failovers, which would lose writes on a slow machine.
        let options = [
            ["--cluster-enabled", "yes"],
            ["--cluster-port", &bus],
            ["--cluster-node-timeout", "120000"],
        ];
        let node = self.variant.start(options.as_flattened());
        node.ok(&format!(
            "CLUSTER SET-CONFIG-EPOCH {}",
            self.nodes.len() + 1
        ));
        for other in &self.nodes {
            other.ok(&format!(
                "CLUSTER MEET 127.0.0.1 {} {bus}",
                node.served_port()
            ));
        }
        self.nodes.push(node);
        self.nodes.last().unwrap()
    }

    /// Returns the new node's index in [`Self::nodes`].
    pub fn add_replica_of(&mut self, primary: usize) -> usize {
        let primary = id(&self.nodes[primary]);
        let replica = self.join();
        eventually("the new node knows its primary", || {
            replica.cli(&["CLUSTER", "REPLICATE", &primary]) == "OK"
        });
        self.wait_for_agreement();
        self.nodes.len() - 1
    }

    /// Promotes a replica without its primary's agreement. The old primary becomes its replica.
    pub fn take_over(&self, replica: usize) {
        self.wait_for_agreement();
        eventually("the replica takes over", || {
            self.nodes[replica].cli(&["CLUSTER", "FAILOVER", "TAKEOVER"]) == "OK"
        });
    }

    /// Waits until all nodes agree on slots and epochs. A node with an old epoch can lose a slot
    /// that is migrated to it.
    fn wait_for_agreement(&self) {
        let view = |node: &Redis| {
            let info = node.cli(&["CLUSTER", "INFO"]);
            let epoch = info
                .lines()
                .find(|line| line.starts_with("cluster_current_epoch"))?;
            let known = format!("cluster_known_nodes:{}", self.nodes.len());
            (info.contains("cluster_state:ok") && info.contains(&known)).then(|| epoch.to_owned())
        };
        eventually("the Cluster's nodes agree", || {
            let first = view(&self.nodes[0]);
            first.is_some() && self.nodes[1..].iter().all(|node| view(node) == first)
        });
    }

    /// The URL names only one node, so that the sidecar must discover the others.
    pub fn url(&self) -> String {
        self.nodes[0].url_for("-cluster")
    }

    pub fn owner_of(&self, key: &str) -> usize {
        let owns = |node: &Redis| !node.cli(&["EXISTS", key]).starts_with("MOVED");
        self.nodes.iter().position(owns).unwrap()
    }

    pub fn begin_migration(&self, key: &str, to: usize) -> Migration {
        self.wait_for_agreement();
        let from = self.owner_of(key);
        let (source, target) = (&self.nodes[from], &self.nodes[to]);
        let slot = source.cli(&["CLUSTER", "KEYSLOT", key]);
        target.ok(&format!("CLUSTER SETSLOT {slot} IMPORTING {}", id(source)));
        source.ok(&format!("CLUSTER SETSLOT {slot} MIGRATING {}", id(target)));
        Migration { slot, from, to }
    }

    pub fn move_keys(&self, Migration { slot, from, to }: &Migration) {
        let source = &self.nodes[*from];
        let port = self.nodes[*to].port.to_string();
        for key in source
            .cli(&["CLUSTER", "GETKEYSINSLOT", slot, "1000"])
            .lines()
        {
            let reply = source.cli(&["MIGRATE", "127.0.0.1", &port, key, "0", "60000"]);
            assert!(["OK", "NOKEY"].contains(&&*reply), "{reply}");
        }
    }

    pub fn finish_migration(&self, Migration { slot, from, to }: &Migration) {
        let command = format!("CLUSTER SETSLOT {slot} NODE {}", id(&self.nodes[*to]));
        for node in [*to, *from] {
            self.nodes[node].ok(&command);
        }
    }
}
