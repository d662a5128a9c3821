#!/usr/bin/env bash
# spark-submit, with the package and its libraries shipped to the driver and the executors.
#
#   make environment
#   jobs/submit.sh dist/environment.tar.gz --master URL jobs/fit.py motor.yaml
#
# What follows the archive goes to spark-submit as it is. The driver runs on this machine.
set -euo pipefail

if [[ $# -lt 2 || ! -f $1 ]]; then
  echo "Usage: $0 ENVIRONMENT.tar.gz [spark-submit options] jobs/{fit,score,monitor}.py SPEC ..." >&2
  exit 2
fi
archive=$1
shift

unpacked=$(mktemp -d)
trap 'rm -rf "$unpacked"' EXIT
tar -xzf "$archive" -C "$unpacked"

# An executor unpacks the archive in its working folder, under the name after the #.
PYTHONPATH="$unpacked${PYTHONPATH:+:$PYTHONPATH}" "${SPARK_HOME:+$SPARK_HOME/bin/}spark-submit" \
  --archives "$archive#environment" --conf spark.executorEnv.PYTHONPATH=environment "$@" &
driver=$!
trap 'kill "$driver"; wait "$driver"' INT TERM  # a scheduler that stops this script stops the job
wait "$driver"
