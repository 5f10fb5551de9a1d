"""HDF5: plain files, stored states, and what MATLAB 7.3 builds on."""
