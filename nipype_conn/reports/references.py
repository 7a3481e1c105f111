"""What the methods paragraph may cite."""

REFERENCES = {
    "nipype": "Gorgolewski K, Burns CD, Madison C, et al. Nipype: a flexible, lightweight and "
    "extensible neuroimaging data processing framework in Python. Front Neuroinform 5 (2011) 13.",
    "mrtrix": "Tournier J-D, Smith RE, Raffelt D, et al. MRtrix3: a fast, flexible and open "
    "software framework for medical image processing and visualisation. NeuroImage 202 (2019) "
    "116137.",
    "dipy": "Garyfallidis E, Brett M, Amirbekian B, et al. DIPY, a library for the analysis of "
    "diffusion MRI data. Front Neuroinform 8 (2014) 8.",
    "response": "Dhollander T, Mito R, Raffelt D, Connelly A. Improved white matter response "
    "function estimation for 3-tissue constrained spherical deconvolution. Proc ISMRM (2019) 555.",
    "csd": "Tournier J-D, Calamante F, Connelly A. Robust determination of the fibre orientation "
    "distribution in diffusion MRI: non-negativity constrained super-resolved spherical "
    "deconvolution. NeuroImage 35 (2007) 1459-1472.",
    "msmt": "Jeurissen B, Tournier J-D, Dhollander T, Connelly A, Sijbers J. Multi-tissue "
    "constrained spherical deconvolution for improved analysis of multi-shell diffusion MRI data. "
    "NeuroImage 103 (2014) 411-426.",
    "qball": "Descoteaux M, Angelino E, Fitzgibbons S, Deriche R. Regularized, fast, and robust "
    "analytical Q-ball imaging. Magn Reson Med 58 (2007) 497-510.",
    "ifod2": "Tournier J-D, Calamante F, Connelly A. Improved probabilistic streamlines "
    "tractography by 2nd order integration over fibre orientation distributions. Proc ISMRM "
    "(2010) 1670.",
    "act": "Smith RE, Tournier J-D, Calamante F, Connelly A. Anatomically-constrained "
    "tractography: improved diffusion MRI streamlines tractography through effective use of "
    "anatomical information. NeuroImage 62 (2012) 1924-1938.",
    "sift2": "Smith RE, Tournier J-D, Calamante F, Connelly A. SIFT2: enabling dense quantitative "
    "assessment of brain white matter connectivity using streamlines tractography. NeuroImage 119 "
    "(2015) 338-351.",
    "fodfgraph": "Paquette M, Eichner C, Anwander A. Connectivity matrix from a fODF weighted "
    "graph: an alternative to probabilistic tractography.",
    "passthrough": "Bian Z, Shao M, Zhuo J, Gullapalli RP, Carass A, Prince JL. FastCod: fast "
    "brain connectivity in diffusion imaging.",
    "markov": "Iglesias JE, Thompson P, Liu C-Y, Tu Z. Discretizing stochastic tractography: a "
    "fast implementation.",
    "diffusion": "BrainDiffusion: a Python package for brain anatomic connectivity matrix (2023).",
    "voxel": "Tenberge J-G, Schiffler P. Structural connectivity analysis at the voxel level. "
    "Proc ISMRM 24 (2016) 2066.",
    "mcl": "van Dongen S. Graph clustering by flow simulation. PhD thesis, University of Utrecht "
    "(2000).",
    "networkx": "Hagberg AA, Schult DA, Swart PJ. Exploring network structure, dynamics, and "
    "function using NetworkX. Proc 7th Python in Science Conference (2008) 11-15.",
}
