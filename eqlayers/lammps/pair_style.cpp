// A pair style that hands each step to Python, and moves Python's rows between the ranks. See pair.py.
// It is compiled at first use, against the installed LAMMPS.

#include "atom.h"
#include "comm.h"
#include "error.h"
#include "fix.h"
#include "force.h"
#include "group.h"
#include "input.h"
#include "library.h"
#include "memory.h"
#include "modify.h"
#include "neigh_list.h"
#include "neighbor.h"
#include "pair.h"
#include "universe.h"
#include "update.h"

#include <algorithm>
#include <cstdint>
#include <cstring>
#include <set>
#include <string>
#include <utility>
#include <vector>

using namespace LAMMPS_NS;

namespace {

// The last is for `attach` alone.
constexpr const char* kStyles[] = {"mace",       "nequip",         "allegro",  "e3gnn",
                                   "matgl",      "eqlayers",       "mace/kk",  "nequip/kk",
                                   "allegro/kk", "e3gnn/parallel", "matgl/kk", "eqlayers/attached"};
constexpr int kAttached = std::size(kStyles) - 1;

enum Event : int64_t { kSettings, kCoefficients, kInit, kCompute, kDelete };
enum Move : int64_t { kForward, kReverseFloat, kReverseDouble };

// As _Call in pair.py.
struct Call {
    void* lammps;
    const char* style;
    int64_t is_alone, count;  // whether no hybrid style holds it; of the words
    char** words;
    int64_t own, all, pairs, is_rebuilt, with_virials, has_heat_flux;
    double* positions;
    int *types, *is_served;
    int64_t *targets, *sources;
    double* origins;                                        // for each atom: its rank * 2^32 + its place there
    double *forces, *energy, *virial, *energies, *virials;  // to add to; null where not wanted
    double cutoff;                                          // the answers
    int64_t width;
    int* is_mapped;
    const char* failure;
};

void (*host)(void* pair, int64_t event, Call* call) = nullptr;

class PairModel : public Pair {
  public:
    PairModel(LAMMPS* lmp, int style) : Pair(lmp), is_attached(style == kAttached) {
        single_enable = restartinfo = 0;
        one_coeff = manybody_flag = no_virial_fdotr_compute = 1;
        centroidstressflag = CENTROID_NOTAVAIL;
        call.lammps = lmp;
        call.style = kStyles[style];
    }

    ~PairModel() override {
        if (host) host(this, kDelete, &call);
        count_fix(1);
        if (allocated) {
            memory->destroy(setflag);
            memory->destroy(cutsq);
        }
    }

    void settings(int count, char** words) override {
        call.count = count;
        call.words = words;
        ask(kSettings);
    }

    void coeff(int count, char** words) override {
        const int size = atom->ntypes + 1;
        std::vector<int> is_mapped(size);
        call.count = count;
        call.words = words;
        call.is_mapped = is_mapped.data();
        call.is_alone = force->pair == this;
        ask(kCoefficients);
        if (!std::exchange(allocated, 1)) {
            memory->create(setflag, size, size, "pair:setflag");
            memory->create(cutsq, size, size, "pair:cutsq");
        }
        for (int i = 1; i < size; i++)
            for (int j = i; j < size; j++) setflag[i][j] = call.is_alone || (is_mapped[i] && is_mapped[j]);
    }

    void init_style() override {
        ask(kInit);
        neighbor->add_request(this, NeighConst::REQ_FULL);
        count_fix(0);
        // LAMMPS sizes its buffers by the outermost style, which a hybrid fixed before the model was known.
        for (int* size : {&force->pair->comm_forward, &force->pair->comm_reverse, &force->pair->comm_reverse_off})
            *size = std::max<int>(*size, call.width);
        builds = -1;
    }

    double init_one(int, int) override { return call.cutoff; }

    void compute(int eflag, int vflag) override {
        if (num_tally_compute) stop(std::string("Pair style ") + call.style + " does not support a compute */tally");
        ev_init(eflag, vflag);
        call.own = atom->nlocal;
        call.all = atom->nlocal + atom->nghost;
        find_served();
        call.is_rebuilt = neighbor->ago == 0 || neighbor->ncalls != builds;
        if (call.is_rebuilt) read_neighbours();
        call.positions = call.all ? atom->x[0] : nullptr;
        call.types = atom->type;
        call.forces = call.own ? atom->f[0] : nullptr;
        call.energy = eflag_global ? &eng_vdwl : nullptr;
        call.virial = vflag_global ? virial : nullptr;
        call.energies = eflag_atom && call.own ? eatom : nullptr;
        call.virials = vflag_atom && call.own ? vatom[0] : nullptr;
        call.with_virials = vflag_atom != 0;
        call.has_heat_flux = !modify->get_compute_by_style("^heat/flux").empty();
        ask(kCompute);
    }

    // Atom i has row `rows[i]` of `data`, or none if that is negative. All images of one atom have the same row, and
    // this rank's atoms have the first `own`.
    void move(Move kind, void* data, int64_t bytes, const int64_t* rows, int64_t own) {
        moving = {kind, static_cast<char*>(data), bytes, (bytes + 7) / 8, rows, own};
        const int forward = comm_forward, reverse = comm_reverse, reverse_off = comm_reverse_off;
        comm_forward = comm_reverse = comm_reverse_off = moving.doubles;
        if (kind == kForward) comm->forward_comm(this);
        else comm->reverse_comm(this);
        comm_forward = forward, comm_reverse = reverse, comm_reverse_off = reverse_off;
    }

    int64_t total(bigint own) const {
        bigint sum;
        MPI_Allreduce(&own, &sum, 1, MPI_LMP_BIGINT, MPI_SUM, world);
        return sum;
    }

    int pack_forward_comm(int count, int* atoms, double* buffer, int, int*) override {
        if (own_lists.count(atoms)) return 0;
        last_packed = {atoms, buffer};
        for (int i = 0; i < count; i++)
            if (moving.rows[atoms[i]] >= 0) std::memcpy(buffer + i * moving.doubles, row(atoms[i]), moving.bytes);
        return count * moving.doubles;
    }

    void unpack_forward_comm(int count, int first, double* buffer) override {
        if (own_firsts.count(first)) return;
        if (count && is_learning && buffer == last_packed.second) own_swaps.emplace_back(last_packed.first, first);
        for (int i = 0; i < count; i++)
            if (moving.rows[first + i] >= moving.own)
                std::memcpy(row(first + i), buffer + i * moving.doubles, moving.bytes);
    }

    // The first image to leave takes the whole row along, so that nothing arrives twice.
    int pack_reverse_comm(int count, int first, double* buffer) override {
        if (own_firsts.count(first)) return 0;
        for (int i = 0; i < count; i++) {
            double* packed = buffer + i * moving.doubles;
            if (moving.rows[first + i] < moving.own) {
                std::memset(packed, 0, moving.bytes);
            } else {
                std::memcpy(packed, row(first + i), moving.bytes);
                std::memset(row(first + i), 0, moving.bytes);
            }
        }
        return count * moving.doubles;
    }

    void unpack_reverse_comm(int count, int* atoms, double* buffer) override {
        if (own_lists.count(atoms)) return;
        for (int i = 0; i < count; i++) {
            if (moving.rows[atoms[i]] < 0) continue;
            if (moving.kind == kReverseFloat) add<float>(row(atoms[i]), buffer + i * moving.doubles);
            else add<double>(row(atoms[i]), buffer + i * moving.doubles);
        }
    }

  private:
    const bool is_attached;
    Call call{};
    bigint builds = -1;
    std::vector<int64_t> targets, sources, places;
    std::vector<double> origins;
    std::vector<int> is_served;
    // A rank's swaps with itself join images of one atom, which share a row, so they are left out. Such a swap is
    // known by unpacking the buffer that it packed.
    bool is_learning = false;
    std::pair<int*, double*> last_packed;
    std::vector<std::pair<int*, int>> own_swaps;
    std::set<int*> own_lists;
    std::set<int> own_firsts;
    struct {
        Move kind;
        char* data;
        int64_t bytes, doubles;
        const int64_t* rows;
        int64_t own;
    } moving{};

    char* row(int atom) const { return moving.data + moving.rows[atom] * moving.bytes; }

    template <typename T> void add(char* sums, const double* packed) const {
        const T* terms = reinterpret_cast<const T*>(packed);
        for (int64_t k = 0, count = moving.bytes / sizeof(T); k < count; k++) reinterpret_cast<T*>(sums)[k] += terms[k];
    }

    // A failure on any rank stops all, with the first rank's message.
    void ask(Event event) {
        call.failure = host ? nullptr : "Python is ending";
        if (host) host(this, event, &call);
        int own = call.failure ? comm->me : comm->nprocs, first;
        MPI_Allreduce(&own, &first, 1, MPI_INT, MPI_MIN, world);
        if (first == comm->nprocs) return;
        char message[2048] = {};
        if (call.failure) std::strncpy(message, call.failure, sizeof(message) - 1);
        MPI_Bcast(message, sizeof(message), MPI_CHAR, first, world);
        stop(message);
    }

    // With no arguments to format, as LAMMPS's builds differ in how they do that.
    void stop(const std::string& message) { error->all(FLERR, message); }

    // An atom is not the model's if a hybrid gave its type to another style, or if `neigh_modify include` leaves it
    // out. Nor is one whose deletion a Monte Carlo fix is trying. The fix moves that atom to a group such as
    // FixGCMC:gcmc_exclusion_group:ID, and takes its energy there to be zero. No user's group has a colon in its name.
    void find_served() {
        int deleted = 0;
        for (int n = 0, seen = 0; seen < group->ngroup; n++) {
            if (!group->names[n]) continue;
            seen++;
            if (std::strstr(group->names[n], "exclusion_group:")) deleted |= group->bitmask[n];
        }
        const int included = neighbor->includegroup ? group->bitmask[neighbor->includegroup] : ~0;
        is_served.resize(call.all);
        for (int64_t i = 0; i < call.all; i++) {
            const bool is_skipped = list->iskip && list->iskip[atom->type[i]];
            is_served[i] = !is_skipped && (atom->mask[i] & included) && !(atom->mask[i] & deleted);
        }
        call.is_served = is_served.data();
    }

    void read_neighbours() {
        builds = neighbor->ncalls;
        targets.clear();
        sources.clear();
        const int* is_kept = neighbor->special_flag;
        const bool lacks_bonded = atom->molecular != Atom::ATOMIC && !(is_kept[1] && is_kept[2] && is_kept[3]);
        const bool has_templates = atom->molecular == Atom::TEMPLATE && call.all;
        const int last_place = has_templates ? *std::max_element(atom->molatom, atom->molatom + call.all) : 0;
        for (int n = 0; n < list->inum; n++) {
            const int i = list->ilist[n];
            for (int k = 0; k < list->numneigh[i]; k++) sources.push_back(list->firstneigh[i][k] & NEIGHMASK);
            if (lacks_bonded) add_bonded(i, last_place);
            targets.resize(sources.size(), i);
        }
        origins.resize(call.all);
        places.resize(call.all);
        for (int64_t i = 0; i < call.all; i++) origins[i] = (int64_t{comm->me} << 32) + (places[i] = i);
        own_swaps.clear(), own_lists.clear(), own_firsts.clear();
        is_learning = true;
        move(kForward, origins.data(), sizeof(double), places.data(), call.own);
        is_learning = false;
        for (auto [atoms, first] : own_swaps) own_lists.insert(atoms), own_firsts.insert(first);
        call.pairs = targets.size();
        call.targets = targets.data();
        call.sources = sources.data();
        call.origins = origins.data();
    }

    // LAMMPS leaves a bonded pair out of its lists if both its weights are zero. A model must see it, and other styles
    // and commands must not. So each image of atom i's bonded partners is added here, if the list lacks it.
    void add_bonded(int i, int last_place) {
        std::set<int64_t> listed(sources.end() - list->numneigh[i], sources.end());
        listed.insert(i);
        auto add_images = [&](tagint tag) {
            for (int j = atom->map(tag); j >= 0; j = atom->sametag[j])
                if (!is_excluded(i, j) && listed.insert(j).second) sources.push_back(j);
        };
        if (atom->molecular != Atom::TEMPLATE) {
            std::for_each(atom->special[i], atom->special[i] + atom->nspecial[i][2], add_images);
        } else if (atom->molindex[i] >= 0) {  // the header of templates is not installed, but their tags are in a row
            const tagint first = atom->tag[i] - atom->molatom[i];
            for (tagint tag = first; tag <= std::min(first + last_place, atom->map_tag_max); tag++) add_images(tag);
        }
    }

    // Whether a hybrid, or `neigh_modify exclude`, keeps two atoms apart.
    bool is_excluded(int i, int j) const {
        const int one = atom->type[i], other = atom->type[j];
        if ((list->ijskip && list->ijskip[one][other]) || (neighbor->nex_type && neighbor->ex_type[one][other]))
            return true;
        auto are_in = [&](int first, int second) { return (atom->mask[i] & first) && (atom->mask[j] & second); };
        for (int n = 0; n < neighbor->nex_group; n++)
            if (are_in(neighbor->ex1_bit[n], neighbor->ex2_bit[n]) ||
                are_in(neighbor->ex2_bit[n], neighbor->ex1_bit[n]))
                return true;
        for (int n = 0; n < neighbor->nex_mol; n++)
            if (are_in(neighbor->ex_mol_bit[n], neighbor->ex_mol_bit[n]) &&
                (atom->molecule[i] == atom->molecule[j]) == (neighbor->ex_mol_intra[n] != 0))
                return true;
        return false;
    }

    // The fix of `attach` shows the energy while this style computes it, and takes over if the style is replaced.
    void count_fix(int is_counted) {
        if (Fix* fix = is_attached && modify ? modify->get_fix_by_id("eqlayers") : nullptr)
            fix->thermo_energy = is_counted;
    }
};

template <int style> Pair* create(LAMMPS* lmp) { return new PairModel(lmp, style); }

// As LAMMPS's manual gives it, under "Writing plugins". Its header is not installed.
struct Plugin {
    const char *version, *style, *name, *info, *author;
    Pair* (*creator)(LAMMPS*);
    void* handle;
};
using Register = void (*)(Plugin*, void*);

template <int... styles>
void register_styles(LAMMPS* lmp, void* handle, Register add, std::integer_sequence<int, styles...>) {
    for (Plugin plugin : {Plugin{lmp->version, "pair", kStyles[styles], "A model on eqlayers' kernels", "eqlayers",
                                 create<styles>, handle}...})
        add(&plugin, lmp);
}

}  // namespace

extern "C" {

// LAMMPS would announce each of the names.
void lammpsplugin_init(void* instance, void* handle, void* add) {
    auto* lmp = static_cast<LAMMPS*>(instance);
    FILE *screen = std::exchange(lmp->screen, nullptr), *log = std::exchange(lmp->logfile, nullptr);
    register_styles(lmp, handle, reinterpret_cast<Register>(add), std::make_integer_sequence<int, kAttached>());
    lmp->screen = screen;
    lmp->logfile = log;
}

// Makes the attached model the pair style, after `pair_style none`. It is not registered: some versions withhold a
// plugin from a process's second LAMMPS, and the table of styles differs between versions.
void eqlayers_attach(LAMMPS* lmp) {
    delete[] std::exchange(lmp->force->pair_style, utils::strdup(kStyles[kAttached]));
    lmp->force->pair = create<kAttached>(lmp);
}

void eqlayers_connect(decltype(host) callback) { host = callback; }

// Whether the headers that this was compiled with put some members where the library has them.
int eqlayers_fits_headers(LAMMPS* lmp) {
    return lammps_extract_global(lmp, "nlocal") == &lmp->atom->nlocal &&
           lammps_extract_global(lmp, "q_flag") == &lmp->atom->q_flag &&
           lammps_extract_global(lmp, "special_coul") == lmp->force->special_coul &&
           lammps_extract_global(lmp, "ntimestep") == &lmp->update->ntimestep && lammps_version(lmp) == lmp->num_ver;
}

// Whether the mpi.h that this was compiled with is that of LAMMPS's MPI.
int eqlayers_fits_mpi() {
    const std::string vendor = platform::mpi_vendor();
#if defined(OPEN_MPI)
    return vendor.find("Open MPI") != std::string::npos;
#elif defined(MPI_STUBS)
    return vendor.find("STUBS") != std::string::npos;
#else
    return vendor.find("Open MPI") == std::string::npos && vendor.find("STUBS") == std::string::npos;
#endif
}

void eqlayers_move(void* pair, int64_t kind, void* data, int64_t bytes, const int64_t* rows, int64_t own) {
    static_cast<PairModel*>(pair)->move(static_cast<Move>(kind), data, bytes, rows, own);
}

// The sum over all ranks, which call this together.
int64_t eqlayers_total(void* pair, int64_t own) { return static_cast<PairModel*>(pair)->total(own); }

// What the `lmp` program does with its input. It gives the exit status.
int eqlayers_run_input(LAMMPS* lmp) {
    try {
        lmp->input->file();
        return 0;
    } catch (LAMMPSAbortException& failure) {
        if (lmp->screen != stdout) fprintf(stderr, "%s\n", failure.what());
        fflush(nullptr);
        if (lmp->universe->nprocs > 1) MPI_Abort(lmp->universe->uworld, 1);
    } catch (LAMMPSException& failure) {
        if (lmp->screen != stdout && lmp->comm->me == 0) fprintf(stderr, "%s\n", failure.what());
    } catch (std::exception& failure) {
        fprintf(stderr, "%s\n", failure.what());
        fflush(nullptr);
        MPI_Abort(lmp->universe->uworld, 1);
    }
    return 1;
}
}
