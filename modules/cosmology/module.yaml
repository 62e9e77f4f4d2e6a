# Written by make docs
name: catcl_cosmology
version: 0.2.0
purpose: Compute distances, growth and matter power spectra with pyccl
url: ''
interface: catcl_cosmology.py
attribution:
- The cosmosis-catcl developers
rules: ''
cite:
- Wolz, Alonso & Nicola, Catalog-based pseudo-Cls, arXiv:2407.21013
assumptions: []
explanation: It writes the standard sections, and needs no consistency module before it.
params:
  transfer_function:
    meaning: The linear spectrum, by pyccl's name. The fitting formulas need `sigma_8` or `s_8`.
    type: str
    default: boltzmann_camb
  matter_power_spectrum:
    meaning: The non-linear spectrum, by pyccl's name. `camb` is the model in `halofit_version`.
    type: str
    default: halofit
  halofit_version:
    meaning: 'For `matter_power_spectrum = camb`, by CAMB''s name. The `mead` versions are HMcode. Default:
      `mead2020_feedback` if `logt_agn` is given, else `mead2020`.'
    type: str
    default: null
  mass_split:
    meaning: How `mnu` is shared among the neutrinos. The two hierarchies reject a mass too small.
    type: str
    default: single
  camb_k_max:
    meaning: CAMB's highest k, in 1/Mpc. Beyond it the spectra are extrapolated.
    type: real
    default: 10.0
inputs:
  cosmological_parameters:
    h0:
      meaning: H0 / (100 km/s/Mpc)
      type: real
    n_s:
      meaning: Scalar spectral index
      type: real
    omega_b:
      meaning: Baryon density
      type: real
    omega_m:
      meaning: Matter density, with massive neutrinos; or omega_c
      type: real
    omega_c:
      meaning: Cold dark matter density; or omega_m
      type: real
    sigma_8:
      meaning: Amplitude; or s_8, or a_s
      type: real
    s_8:
      meaning: sigma_8 (omega_m / 0.3)^0.5; or sigma_8, or a_s
      type: real
    a_s:
      meaning: Primordial amplitude; or sigma_8, or s_8
      type: real
    w:
      meaning: Dark energy equation of state today; -1 if absent
      type: real
    wa:
      meaning: Its slope with 1 - a; 0 if absent
      type: real
    mnu:
      meaning: Sum of the neutrino masses in eV; 0 if absent
      type: real
    omega_k:
      meaning: Curvature; 0 if absent
      type: real
    nnu:
      meaning: Effective number of neutrinos; 3.044 if absent
      type: real
  halo_model_parameters:
    logt_agn:
      meaning: Feedback strength of mead2020_feedback; 7.8 if absent
      type: real
    a:
      meaning: Concentration amplitude of mead2015 and mead2016; 3.13 if absent
      type: real
    eta:
      meaning: Halo bloating of mead2015 and mead2016; 0.603 if absent
      type: real
outputs:
  cosmological_parameters:
    omega_m:
      meaning: Derived, if not given
      type: real
    omega_c:
      meaning: Derived, if not given
      type: real
    omega_nu:
      meaning: Derived, if not given
      type: real
    sigma_8:
      meaning: Derived, if not given
      type: real
    s_8:
      meaning: Derived, if not given
      type: real
  distances:
    z:
      meaning: Redshifts
      type: real 1d
    a:
      meaning: Scale factors
      type: real 1d
    h:
      meaning: H / c in 1/Mpc
      type: real 1d
    d_m:
      meaning: Transverse comoving distance in Mpc
      type: real 1d
    d_a:
      meaning: Angular diameter distance in Mpc
      type: real 1d
    d_l:
      meaning: Luminosity distance in Mpc
      type: real 1d
    mu:
      meaning: Distance modulus
      type: real 1d
    nz:
      meaning: Number of redshifts
      type: int
  growth_parameters:
    z:
      meaning: Redshifts
      type: real 1d
    d_z:
      meaning: Linear growth factor
      type: real 1d
    f_z:
      meaning: Linear growth rate
      type: real 1d
  matter_power_lin:
    z:
      meaning: Redshifts
      type: real 1d
    k_h:
      meaning: Wavenumbers in h/Mpc
      type: real 1d
    p_k:
      meaning: Matter power spectrum in (Mpc/h)^3
      type: real 2d
  matter_power_nl:
    z:
      meaning: Redshifts
      type: real 1d
    k_h:
      meaning: Wavenumbers in h/Mpc
      type: real 1d
    p_k:
      meaning: Matter power spectrum in (Mpc/h)^3
      type: real 2d
