#!/usr/bin/env bash
# The sweeps behind "Assumptions" in docs/validation.md: bash tools/studies/side_remarks.sh FOLDER
set -euo pipefail
folder=$1

platofp synth -o "$folder/store"
for variation in \
  noise.background_e_per_px_s=45,25,65 \
  psf.diffusion_px=0.2,0.1 \
  window.ring_px=1,2 \
  window.max_listed=10,5,30 \
  window.radius_px=10,7,11.9 \
  eclipses.seed=0,1,2; do
  platofp sweep "$folder/store" -o "$folder/${variation%%=*}" --vary "$variation"
done
platofp sweep -o "$folder/companions" --vary synth.companion_share=0.09,0
