//! Serializability: the dependencies between committed transactions must have no cycle.
//!
//! A transaction comes after the one whose write it read, and before the one that overwrote what it read.
//! (Adya, "Weak Consistency". Every write here reads its item first, so these include write dependencies.)

use std::collections::{HashMap, VecDeque};

use super::attempts::{Attempts, Index};
use super::order::VersionOrder;
use super::{Anomaly, Findings};

/// A longer cycle is shown by its first transactions.
const SHOWN: usize = 8;

pub fn check(attempts: &Attempts<'_>, order: &VersionOrder, findings: &mut Findings) {
    let graph = dependencies(attempts, order);
    let component = components(&graph);
    let mut reported = vec![false; graph.len()];
    for (start, later) in graph.iter().enumerate() {
        let own = component[start];
        if reported[own] || !later.iter().any(|next| component[*next] == own) {
            continue;
        }
        reported[own] = true;
        let cycle = shortest_cycle(&graph, &component, start);
        let only_reads = |index: &Index| attempts.all[*index].attempt.writes.is_empty();
        let (anomaly, summary) = if cycle.len() == 2 && cycle.iter().any(only_reads) {
            (Anomaly::HalfSeenCommit, "a transaction saw only part of another".to_owned())
        } else {
            let summary =
                format!("each of {} transactions must come before the next, in a circle", cycle.len());
            (Anomaly::DependencyCycle, summary)
        };
        findings.add(anomaly, || (summary, attempts.describe(&cycle[..cycle.len().min(SHOWN)])));
    }
}

/// For each attempt, those that must come after it.
fn dependencies(attempts: &Attempts<'_>, order: &VersionOrder) -> Vec<Vec<Index>> {
    let mut graph = vec![Vec::new(); attempts.all.len()];
    for (reader, judged) in attempts.all.iter().enumerate().filter(|(_, judged)| judged.applied) {
        for &(item, version) in &judged.attempt.reads {
            if let Some(writer) = attempts.writer(item, version) {
                graph[writer].push(reader);
            }
            let overwriter = order.place(item, version).and_then(|place| place.next);
            graph[reader].extend(overwriter.filter(|overwriter| *overwriter != reader));
        }
    }
    graph
}

/// Names each node's strongly connected component by one of its members. This is Tarjan's algorithm with a
/// stack of its own, because a chain of dependencies can be as long as the history.
fn components(graph: &[Vec<Index>]) -> Vec<Index> {
    const NONE: usize = usize::MAX;
    let mut component = vec![NONE; graph.len()];
    let mut number = vec![NONE; graph.len()];
    let mut lowest = vec![NONE; graph.len()];
    let (mut open, mut path, mut count) = (Vec::new(), Vec::new(), 0);
    for root in 0..graph.len() {
        if number[root] == NONE {
            path.push((root, 0));
        }
        while let Some((node, edge)) = path.pop() {
            if edge == 0 {
                (number[node], lowest[node]) = (count, count);
                count += 1;
                open.push(node);
            }
            if let Some(&next) = graph[node].get(edge) {
                path.push((node, edge + 1));
                if number[next] == NONE {
                    path.push((next, 0));
                } else if component[next] == NONE {
                    lowest[node] = lowest[node].min(number[next]);
                }
            } else if lowest[node] == number[node] {
                while let Some(member) = open.pop() {
                    component[member] = node;
                    if member == node {
                        break;
                    }
                }
            } else if let Some(&(parent, _)) = path.last() {
                lowest[parent] = lowest[parent].min(lowest[node]);
            }
        }
    }
    component
}

/// Searches breadth first within `start`'s component, which must hold a cycle.
fn shortest_cycle(graph: &[Vec<Index>], component: &[Index], start: Index) -> Vec<Index> {
    let mut came_from: HashMap<Index, Index> = HashMap::new();
    let mut queue = VecDeque::from([start]);
    while let Some(node) = queue.pop_front() {
        for &next in graph[node].iter().filter(|next| component[**next] == component[start]) {
            if next == start {
                let mut cycle: Vec<Index> =
                    std::iter::successors(Some(node), |node| came_from.get(node).copied()).collect();
                cycle.reverse();
                return cycle;
            }
            came_from.entry(next).or_insert_with(|| {
                queue.push_back(next);
                node
            });
        }
    }
    vec![start]
}
