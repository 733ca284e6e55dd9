"""From a geneticist's files to weights and scores, by Mr.ASH. Genotype files need the extra `jaxem[genetics]`."""

from jaxem.base.keywords import guard_exports
from jaxem.genetics.files.associations import read_gwas
from jaxem.genetics.files.plink import read_plink
from jaxem.genetics.genes.fitting import fit_genes
from jaxem.genetics.genes.result import GeneFits
from jaxem.genetics.genotypes import Genotypes
from jaxem.genetics.gwas.fitting import fit_gwas
from jaxem.genetics.gwas.result import GwasFit
from jaxem.genetics.scoring import Scores, score
from jaxem.genetics.writing import write_weights

__all__ = [
    "GeneFits",
    "Genotypes",
    "GwasFit",
    "Scores",
    "fit_genes",
    "fit_gwas",
    "read_gwas",
    "read_plink",
    "score",
    "write_weights",
]
guard_exports(globals())
